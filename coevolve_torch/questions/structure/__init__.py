"""The shapes of the follower graph and of cascades.

It may use `models` and `signals`, and no other question.
"""
