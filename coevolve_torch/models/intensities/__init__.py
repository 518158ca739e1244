"""Rates that any torch module gives. Start reading at `intensity.py`, then `model.py`.

Such a rate has no exact integral, so it is summed over random points. `offspring.py` draws them from an additive
model, the `guide`. `shipped` has three ready modules.
"""
