"""Our reading of Weng et al. (arXiv:1302.6276): a mixture of uniform choices among users not yet followed."""

import numpy as np

from coevolve_torch.questions.prediction.leaderboard import leaderboard_ranks
from coevolve_torch.questions.prediction.ranks import Ranks
from coevolve_torch.signals.audiences.followers import FeedSearch
from coevolve_torch.signals.candidates import Asked, chunks, excluded
from coevolve_torch.signals.streams import Index
from coevolve_torch.support.arrays import (
    Array,
    distinct,
    expand_ranges,
    pair_key,
    position_in,
    search_ranges,
    split_key,
)
from coevolve_torch.trace.kinds import FOLLOW, RETWEET, TWEET
from coevolve_torch.trace.trace import Trace

_MAX_TRAINING = 10_000


class Strategies:
    """The sources of posts that she saw, the users that those came through, and her followees' followees."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.links, index = trace, trace.links, Index(trace)
        self.seen = FeedSearch(index.streams((TWEET, RETWEET), "pair"), self.links, "user")
        self.retweets = index.streams((RETWEET,), "user")

    def sets(self, asked: Asked) -> tuple[list[Array], Array]:
        """Each strategy's sorted (question, candidate) keys, and how many users each question rules out."""
        spells, presence = self.trace.spells, self.trace.presence
        seen = self.seen(asked, ever=True)
        query, spell = self.links.followees(asked.who, asked.ordinal)
        which, onward = self.links.followees(spells.source[spell], asked.ordinal[query])
        members = [(seen.query, seen.candidate), self._relays(asked), (query[which], spells.source[onward])]
        barred = np.sort(pair_key(*excluded(self.links, "follow", asked)))
        sets = []
        for query, candidate in members:
            keys = distinct(pair_key(query, candidate)[asked.ordinal[query] <= presence.left[candidate]])
            sets.append(keys[position_in(barred, keys) < 0])
        return sets, np.bincount(barred >> 32)

    def _relays(self, asked: Asked) -> tuple[Array, Array]:
        trace, spells, streams = self.trace, self.trace.spells, self.retweets
        if trace.parent is None:
            return np.empty(0, np.int64), np.empty(0, np.int32)
        query, spell = self.links.followees(asked.who, asked.ordinal, ever=True)
        ends = streams.offsets[spells.source[spell]], streams.offsets[spells.source[spell] + 1]
        bounds = spells.opened[spell], np.minimum(asked.ordinal[query], spells.closed[spell])
        low, high = (search_ranges(streams.event, *ends, bound) for bound in bounds)
        which, place = expand_ranges(low, np.maximum(low, high))
        parent = trace.parent[streams.event[place]]
        return query[which][parent >= 0], trace.user[parent[parent >= 0]]


def weng(trace: Trace, training: Trace, asked: Asked, truth: Array) -> Ranks:
    strategies = Strategies(trace)
    shares = _fit_shares(strategies, training)

    def lifts(some: Asked) -> tuple[Array, Array, Array]:
        sets = strategies.sets(some)[0]
        scores = [share / np.bincount(keys >> 32)[keys >> 32] for share, keys in zip(shares, sets, strict=False)]
        return *split_key(np.concatenate(sets)), np.concatenate(scores)

    return leaderboard_ranks(trace, "follow", asked, truth, None, lifts)


def _fit_shares(strategies: Strategies, training: Trace) -> Array:
    """EM on evenly spaced training follows. A strategy with no candidates falls back on everyone."""
    event = training.events_of(FOLLOW)
    event = event[:: len(event) // _MAX_TRAINING + 1]
    asked, chances = Asked(training.user[event], training.time[event], training.ordinal[event]), [np.empty((0, 4))]
    eligible = training.eligible("source", "follow")
    joined, left = (np.sort(ranks[eligible]) for ranks in training.presence[:2])
    for chunk in chunks(asked, 1):
        sets, barred = strategies.sets(some := asked.take(chunk))
        anyone = 1 / (
            np.searchsorted(joined, some.ordinal, "right")
            - np.searchsorted(left, some.ordinal)
            - barred
            + training.two_mode
        )
        true = pair_key(np.arange(len(anyone)), training.source[event[chunk]])
        sizes = [np.bincount(keys >> 32, minlength=len(anyone)) for keys in sets]
        hits = [
            np.where(n > 0, (position_in(keys, true) >= 0) / np.maximum(n, 1), anyone)
            for keys, n in zip(sets, sizes, strict=True)
        ]
        chances.append(np.stack([*hits, anyone], axis=1))
    table, shares = np.concatenate(chances), np.full(4, 0.25)
    for _ in range(200 if len(table) else 0):
        shares = shares * (table / (table @ shares)[:, None]).mean(0)
    return shares
