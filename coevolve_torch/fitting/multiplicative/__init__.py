"""Fitting the models that multiply: a conditional logit, and the neural score's training.

It may use `models.multiplicative`, checkpoints, settings and ranks, and none of the additive solvers.
"""
