"""Signals: which earlier events count, and which pairs hear them."""

from dataclasses import dataclass

from coevolve_torch.signals.audiences import AUDIENCES
from coevolve_torch.support.errors import check_choice
from coevolve_torch.trace.kinds import KINDS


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
        object.__setattr__(self, "counts", (self.counts,) if isinstance(self.counts, str) else tuple(self.counts))
        check_choice("heard_by", self.heard_by, AUDIENCES)
        for kind in self.counts:
            check_choice("A kind in counts", kind, KINDS[:4])


POSTS = ("tweet", "retweet")
SIGNALS = {
    "baseline": Signal((), "constant"),
    "exposure": Signal(POSTS, "followers"),
    "triadic": Signal(("follow",), "followers"),
    "contagion": Signal(("unfollow",), "followers"),
    "own": Signal(("retweet",), "pair"),
    "retweeted_back": Signal(("retweet",), "reverse"),
    "followed_back": Signal(("follow",), "reverse"),
    "followed": Signal(("follow",), "pair"),
    "buzz": Signal(POSTS, "source"),
    "popularity": Signal(("follow",), "source"),
    "activity": Signal(POSTS, "user"),
    "following": Signal(("follow",), "user"),
    "traffic": Signal(POSTS, "everyone"),
    "idleness": Signal(POSTS, "idle"),
}
