"""What a trace holds, what a model makes of it, and whether the two agree.

It may use `models` and `signals`, and no other question.
"""
