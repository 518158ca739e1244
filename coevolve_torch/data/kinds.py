"""The kinds of event. A kind's code is its position in KINDS."""

KINDS = ("tweet", "retweet", "follow", "unfollow", "join", "leave")
TWEET, RETWEET, FOLLOW, UNFOLLOW, JOIN, LEAVE = range(len(KINDS))
PAIR_KINDS = ("retweet", "follow", "unfollow")
