name: degrees
quick: false
users: 8000
weights: {eta: 1.5, beta: 0.1, mu: 4.0e-6, alpha: 0.1}
vary: {beta: [0, 0.001, 0.1, 0.8], alpha: [0, 0.05, 0.1, 0.2]}
sparsity: 0.001
max_events: 20000000
snapshots: 16
when_quick: {users: 150, weights: {mu: 2.0e-4}, sparsity: 0.02, max_events: 30000, snapshots: 4}
