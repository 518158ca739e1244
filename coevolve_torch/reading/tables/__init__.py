"""From files, frames and arrays to cells, and from cells to ids, numbers and times.

It may use `support`, and the kinds, stamps and tally of `data`.
"""
