"""The `coevolve` command: arguments, Hydra, the folder of a run, and a small module for each task.

`main` reads the arguments, and `launching` has Hydra start one job or a sweep. `jobs` gives each its folder, terminal
and workers, and calls one of the `tasks`, which are made of `steps`. It may use everything. It alone knows Hydra, or
prints.
"""
