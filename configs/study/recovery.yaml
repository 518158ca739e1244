name: recovery
quick: false
users: 400
weights: {eta: [0, 1.5], beta: [0, 0.1], mu: [0, 4.0e-4], alpha: [0, 0.1]}
events: [5000, 10000, 20000, 30000, 40000, 50000, 60000]
test_events: 10000
runs: 8
when_quick: {users: 50, weights: {mu: [0, 4.0e-3]}, events: [1000, 3000], test_events: 300, runs: 2}
