"""Splitting a fit by source, over workers and to meet a memory budget.

It may use `models.interface` and `signals`.
"""
