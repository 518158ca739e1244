"""Fitting: convex solvers, decay search, Adam, uncertainty, shards and checkpoints."""
