"""The prediction tasks: which test events are asked about, and how the model ranks them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch

from coevolve_torch.models.interface import Predicting
from coevolve_torch.questions.prediction.baselines import DAYS_PER_WINDOW
from coevolve_torch.questions.prediction.leaderboard import leaderboard_ranks
from coevolve_torch.questions.prediction.ranks import TIE, Ranks, join_ranks, rank_in_rows
from coevolve_torch.signals.audiences.pair import Pair
from coevolve_torch.signals.candidates import Asked, ask_about
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.rows import Queries
from coevolve_torch.signals.streams import Index
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.kinds import KINDS, RETWEET, UNFOLLOW
from coevolve_torch.trace.trace import Trace

RANKING_TASKS = {"link": "follow", "activity": "retweet", "unfollow": "unfollow"}
_LINKS_AT_ONCE = 2_000_000


class Task(NamedTuple):
    """`event` are the test events asked about, out of `total`."""

    process: str
    event: Array
    asked: Asked
    truth: Array
    total: int


def make_task(trace: Trace, process: str, events: slice, limit: int | None, seed: int) -> Task:
    event = np.flatnonzero((trace.kind[events] == KINDS.index(process)) & trace.scored[events]) + events.start
    total = len(event)
    if limit is not None and total > limit:
        event = np.sort(np.random.default_rng(seed).choice(event, limit, replace=False))
    return Task(process, event, *ask_about(trace, process, event), total)


def model_ranks(model: Predicting, plan: Plan, task: Task) -> Ranks:
    if task.process == "unfollow":
        return _among_links(plan.trace, task, lambda pairs, _: _rates(model, plan, pairs))
    if (lifts := model.sparse_scores(plan, task.process)) is not None:
        return leaderboard_ranks(plan.trace, task.process, task.asked, task.truth, None, lifts)
    return _among_users(task, model.candidate_scores(plan, task.process, task.asked))


def _among_users(task: Task, scores: Iterable[tuple[slice, torch.Tensor]]) -> Ranks:
    return join_ranks([rank_in_rows(rows, task.truth[chunk]) for chunk, rows in scores])


@torch.no_grad()
def _rates(model: Predicting, plan: Plan, pairs: Queries) -> Array:
    return torch.stack(list(model.rates(plan, "unfollow", pairs).values())).sum(0).cpu().numpy()


def link_age(trace: Trace, training: Trace, task: Task) -> Ranks:
    """A user's youngest link first, or her oldest, whichever ranked the training unfollows better."""
    past = make_task(trace, KINDS[UNFOLLOW], slice(training.history, len(training)), 10_000, 0)

    def by_age(which: Task, sign: int) -> Ranks:
        return _among_links(trace, which, lambda _, spell: sign * trace.spells.opened[spell].astype(np.float64))

    return by_age(task, max((1, -1), key=lambda sign: by_age(past, sign).metrics()[3].sum()))


def _among_links(trace: Trace, task: Task, score: Callable[[Queries, Array], Array]) -> Ranks:
    """Rank the link that ends among those that the user has."""
    links, parts = trace.links, []
    load = np.cumsum(np.diff(trace.spells.offsets)[task.asked.who]) // _LINKS_AT_ONCE
    for rows in np.split(np.arange(len(load)), np.flatnonzero(np.diff(load)) + 1) if len(load) else ():
        some = task.asked.take(rows)
        query, spell = links.followees(some.who, some.ordinal)
        source = trace.spells.source[spell]
        scores = score(Queries(some.who[query], source, some.time[query], some.ordinal[query]), spell)
        true = scores[source == task.truth[rows][query]][query]
        tied = np.abs(scores - true) <= TIE * np.abs(true)
        parts.append(
            np.stack([np.bincount(query[flags], minlength=len(rows)) for flags in ((scores > true) & ~tied, tied)])
        )
    return join_ranks(parts)


def repeats(trace: Trace, task: Task) -> Array:
    """Flag the test events whose user retweeted the same source within the hour before.

    On a clock that is not Unix seconds, an hour is 1/7200 of the window.
    """
    hour = 3600 / float(trace.unit) if trace.dated else trace.observed / DAYS_PER_WINDOW / 24
    index, own, flags = Index(trace), Pair(), np.zeros(len(task.event), bool)
    found = own.join(index, (RETWEET,), trace.user[task.event], trace.source[task.event], task.asked.ordinal)
    flags[found.query] = task.asked.time[found.query] - own.streams(index, (RETWEET,)).time[found.high - 1] <= hour
    return flags
