"""What makes a user choose one source over another: a table of effects, as in relational event models.

It may use `fitting.relative`, `models.relative` and below.
"""
