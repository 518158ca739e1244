"""The Hydra command line: one small module per task."""
