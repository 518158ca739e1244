"""From other people's files to a Trace. `tables` turns bytes into cells, and `formats` knows each outside format.

It may use `trace`.
"""
