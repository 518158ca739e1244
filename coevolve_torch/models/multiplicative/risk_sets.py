"""The pairs that an event is set against: all that were at risk, or a weighted sample of them."""

from typing import NamedTuple

import numpy as np

from coevolve_torch.models.multiplicative.history import History
from coevolve_torch.signals.risk import at_risk
from coevolve_torch.signals.rows import Queries
from coevolve_torch.support.arrays import Array, search_ranges
from coevolve_torch.trace.kinds import FOLLOW, RETWEET, other_end
from coevolve_torch.trace.trace import Trace

_MEETINGS = (RETWEET, FOLLOW)


class RiskSets(NamedTuple):
    """A row for each event, whose own pair is first. `pairs` are flat, and `offset` is (events, pairs of each).

    The offset is added to a pair's score: -inf if it was not at risk, and else minus the log of its chance of
    being drawn. With it, the chance that a row's first pair is the event is a softmax over the row.
    """

    pairs: Queries
    offset: Array


def _sets(history: History, process: str, event: Array, end: str, candidates: Array, offset: Array) -> RiskSets:
    trace, width = history.trace, candidates.shape[1]
    pairs = Queries(*(column[event].repeat(width) for column in (trace.user, trace.source, trace.time, trace.ordinal)))
    pairs = pairs._replace(**{end: candidates.ravel().astype(np.int32)})
    return RiskSets(pairs, np.where(can_happen(trace, process, pairs).reshape(-1, width), offset, -np.inf))


def can_happen(trace: Trace, process: str, pairs: Queries) -> Array:
    """As `at_risk`, with one more process: a "message" is a retweet, or a tweet, which is a message to oneself."""
    if process != "message":
        return at_risk(trace, process, *pairs)
    return np.where(pairs.user == pairs.source, at_risk(trace, "tweet", *pairs), at_risk(trace, "retweet", *pairs))


def pool_of(history: History, process: str, end: str) -> Array:
    process = "retweet" if process == "message" else process
    return history.once((process, end), lambda: np.flatnonzero(history.trace.eligible(end, process)).astype(np.int32))


def whole_sets(history: History, process: str, event: Array) -> RiskSets:
    """Every source that the event's user could have chosen."""
    trace, truth = history.trace, history.trace.source[event]
    if process == "unfollow":
        query, spell = trace.links.followees(trace.user[event], trace.ordinal[event])
        rival = trace.spells.source[spell] != truth[query]
        query, source = query[rival], trace.spells.source[spell[rival]]
        column = 1 + np.arange(len(query)) - np.searchsorted(query, query)
        candidates = np.repeat(truth[:, None], column.max(initial=0) + 1, 1)
        offset = np.full(candidates.shape, -np.inf)
        candidates[query, column], offset[query, column], offset[:, 0] = source, 0, 0
        return _sets(history, process, event, "source", candidates, offset)
    pool = pool_of(history, process, "source")
    candidates = pool[(np.searchsorted(pool, truth)[:, None] + np.arange(len(pool))) % len(pool)]
    return _sets(history, process, event, "source", candidates, np.zeros(1))


def sampled_sets(
    history: History, process: str, event: Array, size: int, random: np.random.Generator, end: str = "source"
) -> RiskSets:
    """Each event with `size` rivals, which differ from it at this `end` and are drawn with replacement.

    Draws come alike from everyone, from the acquaintances of the end that stays, and from those who were at this end
    of an earlier event. The last two find the few strong rivals, which a uniform sample would nearly always miss.
    """
    trace, shape = history.trace, (len(event), size)
    given, truth, ordinal = getattr(trace, other_end(end))[event], getattr(trace, end)[event], trace.ordinal[event]
    if process == "unfollow" and end == "source":
        first, stop = trace.spells.offsets[given], trace.spells.offsets[given + 1]
        spell = random.integers(first[:, None], stop[:, None], shape)
        holds = (trace.spells.opened[spell] <= ordinal[:, None]) & (ordinal[:, None] <= trace.spells.closed[spell])
        offset = np.column_stack([np.zeros(len(event)), np.where(holds, 0, -np.inf)])
        return _sets(history, process, event, end, np.column_stack([truth, trace.spells.source[spell]]), offset)

    pool, known = pool_of(history, process, end), history.acquaintances
    past = history.index.streams(_MEETINGS, "everyone").event
    (first, stop), earlier = known.before(given, ordinal), np.searchsorted(past, ordinal)
    sizes = np.stack([np.full(len(event), len(pool)), stop - first, earlier], 1)
    shares = (sizes > 0) / (sizes > 0).sum(1, keepdims=True)
    part = (random.random((*shape, 1)) >= shares.cumsum(1)[:, None, :2]).sum(2)
    drawn = (random.random(shape) * np.take_along_axis(sizes, part, 1)).astype(np.int64)
    drawn[part == 0] = pool[drawn[part == 0]]
    drawn[part == 1] = known.other[(first[:, None] + drawn)[part == 1]]
    drawn[part == 2] = getattr(trace, end)[past[drawn[part == 2]]]

    sets = _sets(history, process, event, end, np.column_stack([truth, drawn]), np.zeros(1))
    each = shares / np.maximum(sizes, 1)
    counts = (1, _acquainted(history, sets.pairs), history.heard(end, _MEETINGS, sets.pairs))
    chance = sum(each[:, at].repeat(size + 1) * count for at, count in enumerate(counts))
    return sets._replace(offset=sets.offset - np.log(chance).reshape(sets.offset.shape))


def _acquainted(history: History, pairs: Queries) -> Array:
    known = history.acquaintances

    def by_other() -> tuple[Array, Array]:
        user = np.repeat(np.arange(len(known.offsets) - 1), np.diff(known.offsets))
        order = np.lexsort((known.other, user))
        return np.append(known.other[order], -1), np.append(known.ordinal[order], 0)

    (other, ordinal), stop = history.once("acquainted", by_other), known.offsets[pairs.user + 1]
    place = search_ranges(other, known.offsets[pairs.user], stop, pairs.source)
    return (place < stop) & (other[place] == pairs.source) & (ordinal[place] < pairs.ordinal)
