"""The simple predictors that a model has to beat. Each ranks with all strictly earlier events as history."""

from dataclasses import replace

import numpy as np
import torch

from coevolve_torch.fitting.fit import fit
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.questions.prediction.leaderboard import leaderboard_ranks
from coevolve_torch.questions.prediction.ranks import Ranks
from coevolve_torch.signals.candidates import Asked, PairSearch
from coevolve_torch.signals.streams import Index
from coevolve_torch.support.arrays import Array, group_by
from coevolve_torch.trace.kinds import FOLLOW, RETWEET, TWEET, UNFOLLOW
from coevolve_torch.trace.selection import take_events
from coevolve_torch.trace.trace import Trace

DAYS_PER_WINDOW = 300
_EVENTS_FOR_DECAY = 100_000


def running_levels(event: Array, user: Array, change: Array, users: int) -> tuple[Array, Array, Array]:
    """Each user's running sum of changes, which are in time order."""
    order, offsets = group_by(user, users)
    sums = np.cumsum(change[order])
    return event[order], user[order], sums - np.append(0, sums)[offsets[user[order]]]


def _counts(trace: Trace, kind: int, column: Array) -> tuple[Array, Array, Array]:
    event = np.flatnonzero(trace.kind == kind)
    return running_levels(event, column[event], np.ones(len(event), np.int64), len(trace.ids))


def trf(trace: Trace, asked: Asked, truth: Array) -> Ranks:
    """Sources by their share of the follows so far."""
    return leaderboard_ranks(trace, "follow", asked, truth, _counts(trace, FOLLOW, trace.source))


def link_recency(trace: Trace, asked: Asked, truth: Array) -> Ranks:
    """The sources that she retweeted within a day, latest first; then the rest by follower count."""
    spells, search = trace.spells, PairSearch(Index(trace).streams((RETWEET,), "pair"))
    ended = spells.closed < len(trace)
    event = np.concatenate([spells.opened - 1, spells.closed[ended]])
    order = np.argsort(event, kind="stable")
    source, change = (
        np.concatenate([spells.source, spells.source[ended]]),
        np.repeat([1, -1], [len(ended), ended.sum()]),
    )
    followers = running_levels(event[order], source[order], change[order], len(trace.ids))

    def lifts(some: Asked) -> tuple[Array, Array, Array]:
        found = search(some.who, some.ordinal, "user")
        latest = search.streams.event[found.high - 1]
        recent = some.time[found.query] - trace.time[latest] <= trace.observed / DAYS_PER_WINDOW
        return found.query[recent], found.candidate[recent], trace.ordinal[latest[recent]] + 1.0

    return leaderboard_ranks(trace, "follow", asked, truth, followers, lifts)


def activity_recency(trace: Trace, asked: Asked, truth: Array) -> Ranks:
    """Users by their latest post."""
    event = np.flatnonzero((trace.kind == TWEET) | (trace.kind == RETWEET))
    return leaderboard_ranks(trace, "retweet", asked, truth, (event, trace.user[event], trace.ordinal[event] + 1))


def pair_count(trace: Trace, asked: Asked, truth: Array) -> Ranks:
    """Users by their retweets of this source, then by all their retweets."""
    search = PairSearch(Index(trace).streams((RETWEET,), "pair"))

    def lifts(some: Asked) -> tuple[Array, Array, Array]:
        found = search(some.who, some.ordinal, "source")
        return found.query, found.candidate, (found.high - found.low).astype(np.float64)

    return leaderboard_ranks(trace, "retweet", asked, truth, _counts(trace, RETWEET, trace.user), lifts)


def static_hawkes(
    trace: Trace, training: Trace, asked: Asked, truth: Array, decay: float | str, device: torch.device
) -> Ranks:
    """The paper's retweet model, with the graph at the cut taken to hold at all times."""
    edges, kept = np.stack(trace.links_after(len(training)), axis=1), (trace.kind != FOLLOW) & (trace.kind != UNFOLLOW)
    static = replace(take_events(trace, np.flatnonzero(kept)), edges=edges, edge_attributes=None)
    past = static.head(int(kept[: len(training)].sum()), training.span)
    if decay == "auto" and len(past) > _EVENTS_FOR_DECAY:
        decay = _fit_static(_some_sources(past, len(past) // _EVENTS_FOR_DECAY + 1), decay, device).decays["retweet"]
    model = _fit_static(past, decay, device)
    asked = asked._replace(ordinal=np.append(0, np.cumsum(kept))[asked.ordinal])
    lifts = model.sparse_scores(model.plan(static), "retweet")
    return leaderboard_ranks(static, "retweet", asked, truth, None, lifts)


def _fit_static(past: Trace, decay: float | str, device: torch.device) -> Model:
    terms = [Term("beta", "retweet", "exposure", "source", decay=decay), Term("rho", "retweet", per="source")]
    return fit(past, terms, prior=1, tol=1e-4, device=device).model


def _some_sources(trace: Trace, step: int) -> Trace:
    """The events of every so many sources, and the links that can carry them."""
    some = take_events(trace, np.flatnonzero(trace.source % step == 0))
    posted = np.bincount(some.user, minlength=len(trace.ids)) > 0
    return replace(some, edges=trace.edges[posted[trace.edges[:, 1]]])
