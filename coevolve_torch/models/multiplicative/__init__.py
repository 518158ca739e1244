"""Models that multiply: the risk sets that an event is set against, and the neural score with its features.

It may use `models.interface`, `signals` and below, and nothing of `additive`.
"""
