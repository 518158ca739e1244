"""Prediction, ranking, baselines, residuals and network statistics."""
