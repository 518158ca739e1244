"""From files, frames and arrays to a `Table` of cells, and from cells to ids, numbers and times.

`files` gets at the bytes, `sources` makes a table of them, `columns` finds each column's role, and `cells` types it.
"""
