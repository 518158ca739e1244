"""The simple predictors that a model has to beat. Each ranks with all strictly earlier events as history."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.fitting.fit import fit
from coevolve_torch.models.additive.ranking import are_few, scores_of_all
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.interface import EventModel, WeightedSignal
from coevolve_torch.models.ranking.runs import runs_of_entries
from coevolve_torch.models.scores import AllScores, ListedScores, Rest, listed_candidates
from coevolve_torch.questions.prediction.leaderboard import Levels
from coevolve_torch.questions.prediction.ranking import model_ranks, rank_answers
from coevolve_torch.questions.prediction.ranks import METRICS, Ranks
from coevolve_torch.questions.prediction.tasks import DAYS_PER_WINDOW, Task, make_task
from coevolve_torch.signals.candidates import Candidates, PairSearch
from coevolve_torch.signals.history import History, Kinds
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.queries import Asked, given_end, pairs_of
from coevolve_torch.signals.signal import Signal
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.budget import budget
from coevolve_torch.support.indexing import CPU, rows_where, take
from coevolve_torch.trace.kinds import FOLLOW, RETWEET, TWEET, UNFOLLOW
from coevolve_torch.trace.selection import take_events
from coevolve_torch.trace.trace import Trace

_EVENTS_FOR_DECAY = 100_000  # enough to find one number
_STATIC_TOLERANCE = 1e-4  # the weights hardly change a rank
_UNFOLLOWS_FOR_DIRECTION = 10_000  # enough to choose between two orders
_USUALLY_BARRED = 1000  # a generous count of those whom a question rules out, which sizes a run with no list


def trf(history: History, task: Task) -> Ranks:
    """Sources by their share of the follows so far."""
    return rank_answers(history, task, no_scores(task.asked), count_levels(history, "source", (FOLLOW,)))


def link_recency(history: History, task: Task) -> Ranks:
    """The sources that she retweeted within a day, latest first; then the rest by follower count."""
    day = history.trace.observed / DAYS_PER_WINDOW
    search = _retweeting_pairs(history, task)

    def recency(asked: Asked, found: Candidates) -> Tensor:
        last = take(search.streams.event, found.high - 1)
        is_recent = take(asked.time, found.question) - take(history.columns.time, last) <= day
        return (take(history.columns.ordinal, last) + 1) * is_recent

    source, due = history.network.degree_changes("source")
    followers = Levels(due, source, history.followers(source, due))
    return rank_answers(history, task, _listed(search, task, recency), followers)


def activity_recency(history: History, task: Task) -> Ranks:
    """Users by their latest post."""
    return rank_answers(history, task, no_scores(task.asked), recency_levels(history))


def pair_count(history: History, task: Task) -> Ranks:
    """Users by their retweets of this source, then by all their retweets."""
    search = _retweeting_pairs(history, task)
    if not are_few(take(search.work, task.asked.who), len(history.trace.ids)):
        return rank_answers(history, task, _counts_of_all(history.trace, task))
    scores = _listed(search, task, lambda _, found: found.high - found.low)
    return rank_answers(history, task, scores, count_levels(history, "user", (RETWEET,)))


def _counts_of_all(trace: Trace, task: Task) -> Iterator[AllScores]:
    """The same order, as a sum of two signals that never fade. One retweet of the source outweighs all others."""
    users = len(trace.ids)
    most = np.bincount(trace.user[trace.kind == RETWEET]).max(initial=0)
    never = torch.zeros(1, dtype=torch.float64, device=CPU)
    signals = []
    for audience, weight in (("pair", most + 1), ("user", 1)):
        term = Term(audience, "retweet", Signal(("retweet",), audience))
        signals.append(WeightedSignal(term, WeightIndex("shared", users), never.new_full((1, 1), weight), never, None))
    return scores_of_all(signals, Plan(trace, {}, CPU), "retweet", task.asked, None)


def link_age(history: History, training: Trace, task: Task) -> Ranks:
    """A user's youngest link first, or her oldest, whichever ranked the training unfollows better."""
    events = slice(training.history, len(training))
    past = make_task(history.trace, "unfollow", events, _UNFOLLOWS_FOR_DIRECTION, 0)

    def by_age(which: Task, sign: int) -> Ranks:
        links = listed_candidates(history, "unfollow", which.asked, best_only=False)
        scores = (run.scored(sign * history.linked_since(run.pairs).double()) for run in links)
        return rank_answers(history, which, scores)

    youngest_first, oldest_first = (by_age(past, sign).metrics()[METRICS.index("mrr")].sum() for sign in (1, -1))
    return by_age(task, 1 if youngest_first >= oldest_first else -1)


def count_levels(history: History, end: str, kinds: Kinds) -> Levels:
    """How many events of these kinds each user has had at this end."""
    event = rows_where(history.columns.is_of(*kinds))
    just_after = pairs_of(history.columns, event)._replace(ordinal=event + 1)
    return Levels(just_after.ordinal, just_after.end(end), history.heard(end, kinds, just_after))


def recency_levels(history: History) -> Levels:
    """Users by their latest tweet or retweet."""
    posts = pairs_of(history.columns, rows_where(history.columns.is_of(TWEET, RETWEET)))
    just_after = posts.ordinal + 1
    return Levels(just_after, posts.user, just_after)


def decayed_levels(history: History, decay: float) -> Levels:
    """Users by the decayed count of their tweets and retweets. All counts fade alike, so only an event reorders."""
    event = rows_where(history.columns.is_of(TWEET, RETWEET))
    just_after = pairs_of(history.columns, event)._replace(ordinal=event + 1)
    counts = history.decayed("user", (TWEET, RETWEET), (decay,), just_after)[:, 0]
    _, order = (counts.log() + decay * just_after.time).unique(return_inverse=True)
    return Levels(just_after.ordinal, just_after.user, order + 1)


def no_scores(asked: Asked) -> Iterator[ListedScores]:
    for run in runs_of_entries(torch.full_like(asked.who, _USUALLY_BARRED)):
        yield ListedScores(run, asked.who[:0].long(), asked.who[:0], asked.time[:0], Rest.TIED)


def _retweeting_pairs(history: History, task: Task) -> PairSearch:
    """Finds the candidates with whom the asked user has had a retweet."""
    return PairSearch(history.index.streams((RETWEET,), "pair"), given_end(task.process))


def _listed(search: PairSearch, task: Task, score: Callable[[Asked, Candidates], Tensor]) -> Iterator[ListedScores]:
    for run in runs_of_entries(take(search.work, task.asked.who)):
        asked = task.asked.take(run)
        found = search(asked.who, asked.ordinal)
        yield ListedScores(run, found.question, found.candidate, score(asked, found).double(), Rest.TIED)


def static_hawkes(trace: Trace, training: Trace, task: Task, decay: float | str, device: torch.device) -> Ranks:
    """The paper's retweet model, with the graph at the cut taken to hold at all times."""
    edges = np.stack(trace.links_after(len(training)), axis=1)
    is_kept = ~trace.is_of(FOLLOW, UNFOLLOW)
    static = replace(take_events(trace, np.flatnonzero(is_kept)), edges=edges, edge_attributes=None)
    past = static.head(int(is_kept[: len(training)].sum()), training.span)
    if decay == "auto" and len(past) > _EVENTS_FOR_DECAY:
        sample = _some_sources(past, len(past) // _EVENTS_FOR_DECAY + 1)
        decay = _fit_static(sample, decay, device).decays["retweet"]
    model = _fit_static(past, decay, device)

    kept_before = torch.from_numpy(np.append(0, np.cumsum(is_kept)).astype(np.int32))
    asked = task.asked._replace(ordinal=take(kept_before, task.asked.ordinal))
    return model_ranks(model, model.plan(static), task._replace(asked=asked))


def _fit_static(past: Trace, decay: float | str, device: torch.device) -> EventModel:
    terms = [Term("beta", "retweet", "exposure", "source", decay=decay), Term("rho", "retweet", per="source")]
    return fit(past, terms, prior=1, tol=_STATIC_TOLERANCE, device=device, memory=budget()).model


def _some_sources(trace: Trace, step: int) -> Trace:
    """The events of every so many sources, and the links that can carry them."""
    some = take_events(trace, np.flatnonzero(trace.source % step == 0))
    has_posted = np.bincount(some.user, minlength=len(trace.ids)) > 0
    return replace(some, edges=trace.edges[has_posted[trace.edges[:, 1]]])
