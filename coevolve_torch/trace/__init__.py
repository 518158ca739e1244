"""What an event log is: the Trace, with its clock, its links and its gaps.

It may use `support`, and knows nothing of files.
"""
