# With data.events or data=github2013, it uses that trace in place of simulated ones.
name: prediction
quick: false
users: 400
weights: {eta: [0, 1.5], beta: [0, 0.1], mu: [0, 4.0e-4], alpha: [0, 0.1]}
events: 60000
curve: 4
runs: 8
when_quick: {users: 50, weights: {mu: [0, 4.0e-3]}, events: 3000, curve: 1, runs: 1}
