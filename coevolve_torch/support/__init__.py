"""Errors, compilation, threads, devices and atomic files: what every layer needs.

It uses nothing else of the package, and knows nothing of traces or models.
"""
