name: cascades
quick: false
users: 8000
weights: {eta: 1.5, beta: 0.2, mu: 4.0e-6, alpha: 0.8}
vary: {alpha: [0, 0.1, 0.8], beta: [0.05, 0.2, 0.8]}
sparsity: 0.001
max_events: 20000000
when_quick: {users: 150, weights: {mu: 2.0e-4}, sparsity: 0.02, max_events: 30000}
