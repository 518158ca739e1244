"""Fitting a sum of terms: from options to terms, the steps of its fit, and the uncertainty of its weights."""
