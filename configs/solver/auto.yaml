name: auto
tol: 1.0e-5
max_steps: null
checkpoint_every: 60
learning_rate: 0.05
batches: 1
validation: null
points: null  # these two are for a module, or the neural model
batch_size: null
