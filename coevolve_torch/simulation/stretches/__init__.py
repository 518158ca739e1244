"""Simulation of a model with modules, by thinning, a stretch of time at once. Start reading at `stretch.py`."""
