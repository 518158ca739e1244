"""Errors, compilation, threads and atomic files: what every layer needs."""
