"""Where a model is heading: whether its cascades explode, and their long-run rates."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse
import torch
from scipy.sparse import csr_array

from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.interface import TERMS, EventModel, GivenModel, as_model
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.signal import POSTS
from coevolve_torch.storage.export import to_scipy
from coevolve_torch.support.arguments import listed_ids
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.trace import Trace

_RADIUS_WORK = 1e9  # links times iterations: bounds the time on a large graph
_RADIUS_ITERATIONS = (100, 2000)  # the fewest and the most that are allowed, whatever the work
_RADIUS_TOLERANCE = 1e-9  # a relative change far below any digit that is shown
_RATES_AT_ONCE = 1 << 22  # users times sources: bounds the memory of a generation
_MAX_GENERATIONS = 20_000  # a cascade that has not faded by then is as good as critical
_EXPLODED = 1e100  # past any real rate, and well short of overflow
_FADED = 1e-13  # a generation that adds this share of the total is near its rounding


class _Gains(NamedTuple):
    """Weights times their kernels' integrals, shapes (users,). A pair has the sum of its user's and its source's."""

    user: Array
    source: Array

    def of_pairs(self, sources: Array) -> Array:
        """Shape (users, sources)."""
        return self.user[:, None] + self.source[sources]


@torch.no_grad()
def _gains(model: EventModel, plan: Plan, terms: Iterable[Term]) -> _Gains:
    """Summed over these terms, at the trace's end. A schedule's bins are averaged."""
    users = len(plan.trace.ids)
    gains = _Gains(np.zeros(users), np.zeros(users))
    for term in terms:
        signal = model.weighted(plan, term)
        slots = signal.slots
        by_slot = signal.weights.mean(1) if signal.decays is None else (signal.heights / signal.decays).sum(1)
        by_owner = gains.user if slots.side == "user" else gains.source
        by_owner += by_slot.cpu().numpy()[on_host(slots.of_everyone(plan.trace.bounds[1]))]
    return gains


def cascade_ratio(model: GivenModel, trace: Trace) -> float:
    """How near cascades are to exploding on the trace's final graph, which they do past 1.

    It covers exposure alone, at each source's own weight.

    Args:
        model: A model with rates, or a fit's result.
        trace: The events, from `read_trace`.

    Returns:
        The largest β / ω times the graph's spectral radius: an upper bound, as a source does not retweet herself.

    Examples:
        >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
        >>> print(ct.cascade_ratio(model, ct.simulate(model, end=40.0)))
    """
    model = as_model(model, TERMS, "say how cascades grow")
    plan = model.plan(trace)
    feeding_back = [term for term in model.terms_of("retweet") if term.is_exposure]
    gains = _gains(model, plan, feeding_back)
    strongest = gains.user + gains.source.max()
    return _spectral_radius(scipy.sparse.diags_array(strongest) @ to_scipy(plan.trace))


def _spectral_radius(matrix: csr_array) -> float:
    """Of a matrix with no negative entry, by power iteration."""
    _, component = scipy.sparse.csgraph.connected_components(matrix, connection="strong")
    links = matrix.tocoo()
    in_cycle = (component[links.row] == component[links.col]) & (links.data > 0)  # only cycles feed back
    if not in_cycle.any():
        return 0.0
    cycles = csr_array((links.data[in_cycle], (links.row[in_cycle], links.col[in_cycle])), shape=matrix.shape)
    shift = links.data[in_cycle].mean()  # stops periodic graphs from oscillating
    vector = np.ones(cycles.shape[0])
    radius = np.inf
    for _ in range(int(np.clip(_RADIUS_WORK / cycles.nnz, *_RADIUS_ITERATIONS))):
        image = cycles @ vector + shift * vector
        previous = radius
        radius = image.sum() / vector.sum() - shift
        vector = np.maximum(image / image.max(), 1e-200)  # clear of subnormal numbers
        if abs(radius - previous) < _RADIUS_TOLERANCE * radius:
            break
    return float(radius)


def stationary_activity(model: GivenModel, trace: Trace, sources: Any = None) -> pl.DataFrame:
    """Long-run rates of each source's tweets, and of retweets of them, if the final graph stayed as it is.

    The rates r of passing on source s solve r = η e + ρ + (β / ω) A r, where s herself only tweets.

    Args:
        model: A model of baselines and exposure alone, such as the paper's.
        trace: The events, from `read_trace`.
        sources: One id or several; by default everyone.

    Returns:
        A table of source, tweets and retweets. The last is infinite for a source whose cascades explode.

    Examples:
        >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
        >>> print(ct.stationary_activity(model, ct.simulate(model, end=40.0), ["0"]))
    """
    model = as_model(model, TERMS, "give long-run rates")
    plan = model.plan(trace)
    ids = plan.trace.ids
    cascades = _SteadyCascades(model, plan)
    chosen = np.arange(len(ids)) if sources is None else plan.trace.positions(listed_ids(sources))
    retweets = np.zeros(len(chosen))
    step = max(1, _RATES_AT_ONCE // len(ids))
    for first in range(0, len(chosen), step):
        batch = slice(first, first + step)
        retweets[batch] = cascades.retweet_rates(chosen[batch])
    return pl.DataFrame({"source": ids.gather(chosen), "tweets": cascades.tweet_rates[chosen], "retweets": retweets})


class _SteadyCascades:
    """Rates of posting on the final graph, generation by generation. A generation has shape (users, sources)."""

    def __init__(self, model: EventModel, plan: Plan) -> None:
        _check_steady(model, plan)
        terms = model.terms_of("retweet")

        def counting(*kinds: str) -> _Gains:
            return _gains(model, plan, [term for term in terms if set(term.resolved_signal.counts) == set(kinds)])

        tweeting = _gains(model, plan, model.terms_of("tweet"))
        self.tweet_rates = tweeting.user + tweeting.source
        self.graph = to_scipy(plan.trace)
        self.background = _gains(model, plan, [term for term in terms if term.audience.is_constant])
        self.from_any_post = counting(*POSTS)
        self.from_tweets_alone = counting("tweet")
        self.from_retweets_alone = counting("retweet")
        self.from_retweets = _gains(model, plan, [term for term in terms if term.is_exposure])

    def retweet_rates(self, sources: Array) -> Array:
        """Summed over users and generations; infinite where that does not settle."""
        unprompted = _without_source(self.background.of_pairs(sources), sources)
        totals = unprompted.sum(0)
        generation = self._first_generation(unprompted, sources)
        growing = np.arange(len(sources))
        for _ in range(_MAX_GENERATIONS):
            size = generation.sum(0)
            totals[growing] = np.where(size > _EXPLODED, np.inf, totals[growing] + size)
            goes_on = size > _FADED * totals[growing]
            growing = growing[goes_on]
            if not len(growing):
                break
            generation = self._passed_on(generation[:, goes_on], self.from_retweets, sources[growing])
        totals[growing] = np.inf
        return totals

    def _first_generation(self, unprompted: Array, sources: Array) -> Array:
        """It alone answers tweets as well as retweets, and a term may count either or both."""
        tweets = np.zeros_like(unprompted)
        tweets[sources, np.arange(len(sources))] = self.tweet_rates[sources]
        generation = self._passed_on(tweets + unprompted, self.from_any_post, sources)
        for posts, gains in ((tweets, self.from_tweets_alone), (unprompted, self.from_retweets_alone)):
            if gains.user.any() or gains.source.any():
                generation += self._passed_on(posts, gains, sources)
        return generation

    def _passed_on(self, posts: Array, gains: _Gains, sources: Array) -> Array:
        """The retweets that these posts draw from their followers."""
        return _without_source((self.graph @ posts) * gains.of_pairs(sources), sources)


def _without_source(retweets: Array, sources: Array) -> Array:
    """A source does not retweet herself. This changes `retweets` in place."""
    retweets[sources, np.arange(len(sources))] = 0
    return retweets


def _check_steady(model: EventModel, plan: Plan) -> None:
    """Refuse a model whose posting depends on more than baselines and exposure, or on weights of single pairs."""
    for term in model.terms:
        if term.process not in POSTS:
            continue
        counts_posts = set(term.resolved_signal.counts) <= set(POSTS)
        passes_on = term.process == "retweet" and term.audience.offspring.to_followers and counts_posts
        has_connections = len(plan.slots[term.name].keys) > 0
        if has_connections or not (term.audience.is_constant or passes_on):
            raise CoevolveError(f"Stationary rates cover baselines and exposure, and not {term.name}. Use forecast.")
