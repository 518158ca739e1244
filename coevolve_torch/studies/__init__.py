"""The paper's studies. Each fills a `Study` with its tables and its figure.

It may use `reporting` and all below it. It writes no file, and knows no config.
"""
