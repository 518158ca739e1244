"""The report as one page.

`data` gathers what it shows, `sections` words and draws that as `parts`, `outline` orders them, and `markup` writes the
HTML. Sentences are made from numbers, or shown as they come; none is taken apart.
"""
