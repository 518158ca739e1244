"""`fit` and its result, with checkpoints and uncertainty. Start reading at `fit.py`.

`solvers` finds the weights, and `shards` splits the work. It may use `models`, `signals` and `data`.
"""
