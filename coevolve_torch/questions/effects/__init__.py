"""What makes a user choose one source over another: a table of effects, as in relational event models.

It may use `fitting.multiplicative`, `models.multiplicative` and below.
"""
