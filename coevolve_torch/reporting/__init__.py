"""Figures, the HTML report and TensorBoard.

It may use `questions` and all below it.
"""
