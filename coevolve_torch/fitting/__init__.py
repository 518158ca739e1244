"""`fit` and its result, with checkpoints. Start reading at `fit.py`.

`additive` and `multiplicative` fit those families, `gradient` has the one loop of gradient steps, `solvers` the concave
ones, and `shards` splits the work. It may use `models` and below.
"""
