"""Fitting the models that multiply: a conditional logit, and the neural score's training.

It may use `models.multiplicative`, the gradient loop, checkpoints and settings, and none of the additive solvers.
"""
