name: snapshots
quick: false
users: 300
weights: {eta: 1.5, beta: 0, mu: 2.0e-4, alpha: 1}
vary: {beta: [0, 0.8]}
times: [5, 20, 35, 50, 65, 80]
raster_users: 140
max_events: 5000000
when_quick: {users: 40, weights: {mu: 2.0e-3}, times: [5, 20], max_events: 20000}
