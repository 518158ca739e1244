"""The integrals of decayed counts, over the window and up to any time.

It may use the streams, risk sets and decayed counts of `signals`, and knows no audience.
"""
