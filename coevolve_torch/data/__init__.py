"""The Trace: its cleaning, its storage and its export.

`tables` turns bytes into cells, and `formats` turns cells or records into a log of events. It may use `support`.
"""
