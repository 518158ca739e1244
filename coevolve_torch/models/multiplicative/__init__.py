"""Models that multiply: statistics of pairs, the risk sets that an event is set against, and the neural score.

It may use `models.interface`, `signals` and below, and nothing of `additive`.
"""
