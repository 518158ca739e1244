"""A folder for each thing that users ask of a trace or a model.

They may use `fitting`, `simulation` and all below those. They draw and print nothing.
"""
