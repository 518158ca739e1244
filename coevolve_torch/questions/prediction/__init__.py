"""Who comes next: `evaluate` against the baselines, and `predict`.

It may use `forecasting`, `fitting` and `models`.
"""
