"""Where a model is heading: whether its cascades explode, and their long-run rates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse
import torch

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.interface import check_rates
from coevolve_torch.signals.plan import Plan
from coevolve_torch.storage.export import to_scipy
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.trace import Trace

_RATES_AT_ONCE, _MAX_GENERATIONS = 1 << 22, 20_000


@torch.no_grad()
def _gains(model: Model, plan: Plan, terms: Iterable[Term]) -> dict[str, Array]:
    """For each side, each owner's weights times their kernels' integrals; a schedule's bins are averaged."""
    users = len(plan.trace.ids)
    gains = {"user": np.zeros(users), "source": np.zeros(users)}
    for term in terms:
        signal = model.weighted(plan, term)
        slots = signal.slots
        gain = signal.weights.mean(1) if signal.decays is None else (signal.heights / signal.decays).sum(1)
        everyone = np.arange(users, dtype=np.int32)
        now = slots.at(slots.owner(everyone, everyone), np.full(users, plan.trace.bounds[1]))
        gains["user" if slots.side == "user" else "source"] += gain.cpu().numpy()[now]
    return gains


def _exposure_terms(model: Model) -> list[Term]:
    return [term for term in model.terms_of("retweet") if term.signal == "exposure"]


def cascade_ratio(model: Model, trace: Trace) -> float:
    """How near cascades are to exploding on the trace's final graph, which they do past 1.

    It covers exposure alone, at each source's own weight.

    Args:
        model: A fitted or given model with rates, which is any but the neural one.
        trace: The events, from `read_trace`.

    Returns:
        The largest β / ω times the graph's spectral radius: an upper bound, as a source does not retweet herself.

    Examples:
        >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
        >>> print(ct.cascade_ratio(model, ct.simulate(model, end=40.0)))
    """
    check_rates(model, "say how cascades grow")
    plan = model.plan(trace)
    gains = _gains(model, plan, _exposure_terms(model))
    matrix = scipy.sparse.diags_array(gains["user"] + gains["source"].max()) @ to_scipy(plan.trace)
    _, component = scipy.sparse.csgraph.connected_components(matrix, connection="strong")
    links = matrix.tocoo()
    cyclic = (component[links.row] == component[links.col]) & (links.data > 0)  # only cycles feed back
    if not cyclic.any():
        return 0.0
    matrix = scipy.sparse.csr_array((links.data[cyclic], (links.row[cyclic], links.col[cyclic])), shape=matrix.shape)
    vector, shift, radius = np.ones(matrix.shape[0]), links.data[cyclic].mean(), np.inf
    for _ in range(int(np.clip(1e9 / matrix.nnz, 100, 2000))):  # the shift stops periodic graphs from oscillating
        image = matrix @ vector + shift * vector
        before, radius = radius, image.sum() / vector.sum() - shift
        vector = np.maximum(image / image.max(), 1e-200)
        if abs(radius - before) < 1e-9 * radius:
            break
    return float(radius)


def stationary_activity(model: Model, trace: Trace, sources: Iterable[Any] | None = None) -> pl.DataFrame:
    """Long-run rates of each source's tweets, and of retweets of them, if the final graph stayed as it is.

    The rates r of passing on source s solve r = η e + ρ + (β / ω) A r, where s herself only tweets.

    Args:
        model: A model of baselines and exposure alone, such as the paper's.
        trace: The events, from `read_trace`.
        sources: Their ids; by default everyone.

    Returns:
        A table of source, tweets and retweets. The last is infinite for a source whose cascades explode.

    Examples:
        >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
        >>> print(ct.stationary_activity(model, ct.simulate(model, end=40.0), ["0"]))
    """
    check_rates(model, "give long-run rates")
    plan, exposure = model.plan(trace), _exposure_terms(model)
    posting = [term for term in model.terms if term.process in ("tweet", "retweet")]
    for term in posting:
        if (not term.audience.is_constant and term not in exposure) or len(plan.slots[term.name].keys):
            raise CoevolveError(f"Stationary rates cover baselines and exposure, and not {term.name}. Use forecast.")
    tweets = sum(_gains(model, plan, model.terms_of("tweet")).values())
    background = _gains(model, plan, [t for t in model.terms_of("retweet") if t not in exposure])
    gains, graph, users = _gains(model, plan, exposure), to_scipy(plan.trace), len(plan.trace.ids)
    chosen = np.arange(users) if sources is None else plan.trace.positions(sources)
    totals, step = np.zeros(len(chosen)), max(1, _RATES_AT_ONCE // users)
    for start in range(0, len(chosen), step):
        rows = np.arange(start, min(start + step, len(chosen)))
        generation = background["user"][:, None] + background["source"][chosen[rows]]
        generation[chosen[rows], np.arange(len(rows))] = 0
        totals[rows] = generation.sum(0)
        generation[chosen[rows], np.arange(len(rows))] = np.asarray(tweets)[chosen[rows]]
        for _ in range(_MAX_GENERATIONS):
            generation = (graph @ generation) * (gains["user"][:, None] + gains["source"][chosen[rows]])
            generation[chosen[rows], np.arange(len(rows))] = 0
            size = generation.sum(0)
            totals[rows] = np.where(size > 1e100, np.inf, totals[rows] + size)
            going = size > 1e-13 * totals[rows]
            rows, generation = rows[going], generation[:, going]
            if not len(rows):
                break
        totals[rows] = np.inf
    return pl.DataFrame(
        {"source": plan.trace.ids.gather(chosen), "tweets": np.asarray(tweets)[chosen], "retweets": totals}
    )
