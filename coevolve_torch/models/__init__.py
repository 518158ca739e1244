"""Models. `interface` has the one class that every later layer talks to, and each family has a folder.

It may use `signals` and below. It computes rates, likelihoods and scores, and fits nothing.
"""
