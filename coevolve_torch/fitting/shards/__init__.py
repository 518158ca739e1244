"""Splitting a fit by trace and by source, over workers and to meet a memory budget.

It may use `models.interface` and `signals`.
"""
