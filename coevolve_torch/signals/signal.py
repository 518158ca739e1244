"""Signals: which earlier events count, and which pairs hear them."""

from dataclasses import dataclass
from typing import NamedTuple

from coevolve_torch.signals.audiences import AUDIENCES
from coevolve_torch.support.arguments import listed
from coevolve_torch.support.errors import check_choice

_COUNTABLE = ("tweet", "retweet", "follow", "unfollow")


@dataclass(frozen=True)
class Signal:
    """A fading count of earlier events, for a `Term`.

    Args:
        counts: The kinds of event that count.
        heard_by: Which pairs hear an event by v with source s: the "followers" of v, the "pair" (v, s), its
            "reverse", every pair with that "source", every pair with that "user", or "everyone".

    Examples:
        >>> ct.Term("endorsed", "follow", ct.Signal(counts=("retweet",), heard_by="followers"))
    """

    counts: tuple[str, ...]
    heard_by: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "counts", tuple(listed(self.counts)))
        check_choice("heard_by", self.heard_by, AUDIENCES)
        for kind in self.counts:
            check_choice("A kind in counts", kind, _COUNTABLE)


class NamedSignal(NamedTuple):
    """`words` say what it counts, for a reader who has not seen its name."""

    signal: Signal
    words: str


POSTS = ("tweet", "retweet")
# Each can be the signal of a term, and each that fades is a statistic too.
SIGNALS = {
    "baseline": NamedSignal(Signal((), "constant"), "a steady rate"),
    "exposure": NamedSignal(Signal(POSTS, "followers"), "posts seen in her feed"),
    "triadic": NamedSignal(Signal(("follow",), "followers"), "her followees following the source"),
    "contagion": NamedSignal(Signal(("unfollow",), "followers"), "her followees unfollowing the source"),
    "own": NamedSignal(Signal(("retweet",), "pair"), "her own retweets of the source"),
    "retweeted_back": NamedSignal(Signal(("retweet",), "reverse"), "the source having retweeted her"),
    "followed_back": NamedSignal(Signal(("follow",), "reverse"), "the source having followed her"),
    "followed": NamedSignal(Signal(("follow",), "pair"), "her having followed the source"),
    "buzz": NamedSignal(Signal(POSTS, "source"), "everyone's posts of the source"),
    "popularity": NamedSignal(Signal(("follow",), "source"), "the source's new followers"),
    "activity": NamedSignal(Signal(POSTS, "user"), "her own recent posts"),
    "following": NamedSignal(Signal(("follow",), "user"), "her own recent follows"),
    "traffic": NamedSignal(Signal(POSTS, "everyone"), "all recent posts"),
    "idleness": NamedSignal(Signal(POSTS, "idle"), "her being idle"),
}


def words_for(signal: Signal) -> str | None:
    """Those of the named signal that counts the same, if there is one."""
    for named in SIGNALS.values():
        if named.signal.heard_by == signal.heard_by and set(named.signal.counts) == set(signal.counts):
            return named.words
    return None
