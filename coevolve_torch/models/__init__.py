"""The families of models, and in `interface` what the later layers ask of any of them.

It may use `signals` and `data`. It computes likelihoods and scores, and fits nothing.
"""
