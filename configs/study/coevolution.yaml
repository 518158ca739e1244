name: coevolution
quick: false
users: 8000
weights: {eta: 1.5, beta: 0.1, mu: 4.0e-6, alpha: 0.1}
end: 100
runs: 20
max_events: 10000000
bin: 0.5
lags: 80
when_quick: {users: 200, weights: {mu: 2.0e-4}, end: 30, runs: 3, lags: 20}
