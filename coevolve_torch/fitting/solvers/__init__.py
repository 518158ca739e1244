"""From a process's design to its weights: the concave solvers, the search for kernels, and Adam.

It may use the settings, checkpoints and shards of `fitting`, and `models`.
"""
