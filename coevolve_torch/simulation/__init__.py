"""The exact heap simulator, and forecasts built on it."""
