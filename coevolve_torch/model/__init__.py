"""The table of terms: signals, kernels, weights, and their stored form."""
