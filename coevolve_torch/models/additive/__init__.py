"""Models whose intensity is a sum of terms, weight × signal: the paper's, the rich one and your own.

It may use `models.interface`, `signals` and below.
"""
