"""Fitting a user's modules on events and random points: by Newton's method if they are small, and else by Adam."""
