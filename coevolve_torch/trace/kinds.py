"""The kinds of event. A kind's code is its position in KINDS."""

KINDS = ("tweet", "retweet", "follow", "unfollow", "join", "leave")
TWEET, RETWEET, FOLLOW, UNFOLLOW, JOIN, LEAVE = range(len(KINDS))
PAIR_KINDS = ("retweet", "follow", "unfollow")
ITEM = "item:"  # starts the id of a thing that is acted on and never acts, so that no user has the same


def other_end(end: str) -> str:
    """The name of the other end of a pair: "user" for "source", and the reverse."""
    return "user" if end == "source" else "source"
