"""Our own formats for a trace, whole or in partitions; export; and the public data sets.

`read_trace` is here, in `opening`, as it opens those formats too. It may use `reading` and `trace`.
"""
