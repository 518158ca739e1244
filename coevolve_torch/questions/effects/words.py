"""An effect in plain words."""

from coevolve_torch.models.multiplicative.statistics import Statistic

_OF_PAIRS = {
    "linked": "she follows the source",
    "linked_back": "the source follows her",
    "repeat": "she has retweeted the source",
    "reciprocal": "the source has retweeted her",
    "followers": "the source's followers",
    "followees": "the source's followees",
    "transitive": "her followees who follow the source",
    "cyclic": "the source's followees who follow her",
    "shared_followees": "followees in common",
    "shared_followers": "followers in common",
}
_OF_SIGNALS = {
    "exposure": "posts seen in her feed",
    "triadic": "her followees following the source",
    "contagion": "her followees unfollowing the source",
    "own": "her own retweets of the source",
    "followed": "her having followed the source",
    "retweeted_back": "the source having retweeted her",
    "followed_back": "the source having followed her",
    "buzz": "everyone's posts of the source",
    "popularity": "the source's new followers",
    "activity": "her own recent posts",
    "following": "her own recent follows",
    "traffic": "all recent posts",
}
_OF_COLUMNS = {"same": "the same {}", "difference": "difference in {}", "source": "the source's {}"}


def words_of(statistic: Statistic) -> str:
    kind, _, argument = statistic.name.removesuffix(")").partition("(")
    if kind in _OF_COLUMNS:
        return _OF_COLUMNS[kind].format(argument)
    if kind in _OF_SIGNALS:
        return f"{_OF_SIGNALS[kind]} (half-life {argument})"
    return _OF_PAIRS.get(kind, statistic.name)
