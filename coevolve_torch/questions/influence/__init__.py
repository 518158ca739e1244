"""Whether exposure drives what people do.

It may use `fitting` and `signals`, and no other question.
"""
