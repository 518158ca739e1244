"""How much comes next: forecasts, their calibration on the trace's own past, scenarios and backtests.

It may use `influence`, `diagnostics`, `simulation` and `fitting`.
"""
