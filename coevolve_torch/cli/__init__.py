"""The `coevolve` command: arguments, Hydra, the folder of a run, and a small module for each task.

It may use everything. It alone knows Hydra, or prints.
"""
