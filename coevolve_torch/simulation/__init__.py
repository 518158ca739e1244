"""The exact simulator: a heap of pending offspring, a growing graph, and the event loop.

It may use `models`, `signals`, `storage` and `trace`, but not `fitting`.
"""
