"""How much comes next: forecasts and scenarios.

It may use `influence`, `simulation` and `fitting`.
"""
