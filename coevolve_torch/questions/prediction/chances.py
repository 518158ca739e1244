"""From a pair's expected events to the probability that she has any, as learned from the trace's own past.

The model's figure assumes that nothing else happens first, and that its weights are exact. So pairs are
predicted from the starts of earlier periods, and a rising curve is fitted to which of them came true.
"""

import copy

import numpy as np
import scipy.optimize

from coevolve_torch.models.additive.compensator import expected_events
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.weights import WeightTable
from coevolve_torch.questions.forecasting.levels import checked_periods, levels_at
from coevolve_torch.questions.prediction.shortlist import shortlist
from coevolve_torch.signals.candidates import Asked, given_end
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.risk import at_risk
from coevolve_torch.signals.rows import Queries
from coevolve_torch.support.arrays import Array, pair_key
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace

_PERIODS, _DEPTH, _DISCOUNT = 8, 20, 0.9
_QUESTIONS, _SCORES = (20, 300), 3e7  # for each period: the fewest and the most questions, and the scores to aim for
_FEWEST_EVENTS = 100
_KNOTS = np.log([0.003, 0.03, 0.3])  # expected events, where the curve may bend
_PRECISION = np.array([4.0, 10, 10, 10, 10])  # of the prior that leaves the model's figure as it is


def calibrated_chances(model: Model, plan: Plan, process: str, pairs: Queries, horizon: float, seed: int) -> Array:
    """With too few events to learn from, the model's own figure stands."""
    trace = plan.trace
    if len(trace.events_of(KINDS.index(process))) < _FEWEST_EVENTS:
        return -np.expm1(-expected_events(model, plan, process, pairs, horizon))
    period, starts = checked_periods(trace, horizon, _PERIODS)
    kind = KINDS.index(process)
    level = levels_at(model, plan, np.array(trace.bounds[1:]), period)[0, kind]
    expected, curve = level * expected_events(model, plan, process, pairs, horizon), np.zeros(len(_PRECISION))
    if len(starts):
        shared = _with_shared_weights(model)
        tried = _earlier_pairs(shared, plan, process, starts, np.random.default_rng(seed))
        origin = np.searchsorted(starts, tried.time)
        earlier = levels_at(shared, plan, starts, period)[origin, kind]
        earlier *= expected_events(shared, plan, process, tried, period)
        weight = (earlier > 0) * _DISCOUNT ** (len(starts) - 1.0 - origin)
        curve = _fit_curve(earlier, _came_true(trace, process, tried, starts, period), weight)
    return -np.expm1(-_corrected(expected, curve))


def _with_shared_weights(model: Model) -> Model:
    """A user's own weights have seen what she went on to do, and would make the past look too predictable."""
    shared = copy.deepcopy(model)
    for table in shared.tables.values():
        if isinstance(table, WeightTable) and table.term.side != "shared":
            table.assign(table.fallback.expand(table.scale.shape))
    return shared


def _earlier_pairs(model: Model, plan: Plan, process: str, starts: Array, random: np.random.Generator) -> Queries:
    """The best candidates of a sample of users, which leans to those who were busy just before."""
    trace, users = plan.trace, len(plan.trace.ids)
    able = trace.eligible(given_end(process), process)
    count, ranks = (
        min(int(able.sum()), int(np.clip(_SCORES / users, *_QUESTIONS))),
        np.searchsorted(trace.time, starts, "right"),
    )
    chosen = []
    for rank in ranks:
        busy = np.bincount(getattr(trace, given_end(process))[max(0, rank - 20 * count) : rank], minlength=users)
        leaning = (busy + (busy.sum() + 1) / users) * able
        chosen.append(random.choice(users, count, replace=False, p=leaning / leaning.sum()))
    asked = Asked(np.concatenate(chosen).astype(np.int32), starts.repeat(count), ranks.repeat(count).astype(np.int32))
    query, other = shortlist(model, plan, process, asked, _DEPTH)
    pairs = asked.pairs(process, query, other)
    able = at_risk(trace, process, *pairs)
    return Queries(*(column[able] for column in pairs))


def _came_true(trace: Trace, process: str, pairs: Queries, starts: Array, period: float) -> Array:
    events, flags = trace.events_of(KINDS.index(process)), np.zeros(len(pairs.user), bool)
    for start in starts:
        rows = pairs.time == start
        then = events[slice(*np.searchsorted(trace.time[events], [start, start + period], "right"))]
        happened = pair_key(trace.user[then], trace.source[then])
        flags[rows] = np.isin(pair_key(pairs.user[rows], pairs.source[rows]), happened)
    return flags


def _pieces(expected: Array) -> Array:
    """A constant, and how far the logarithm runs along each piece between the knots, counted from the middle one."""
    edges = np.array([-np.inf, *_KNOTS, np.inf])
    logs = np.log(np.maximum(expected, 1e-12))[:, None]
    along = logs.clip(edges[:-1], edges[1:]) - _KNOTS[1].clip(edges[:-1], edges[1:])
    return np.column_stack([np.ones(len(expected)), along])


def _corrected(expected: Array, curve: Array) -> Array:
    return expected * np.exp(_pieces(expected) @ curve)


def _fit_curve(expected: Array, happened: Array, weight: Array) -> Array:
    pieces, expected = _pieces(expected), np.maximum(expected, 1e-12)

    def loss(curve: Array) -> tuple[float, Array]:
        rate = np.clip(expected * np.exp(pieces @ curve), 1e-100, 500)
        value = np.where(happened, -np.log(-np.expm1(-rate)), rate)
        slope = np.where(happened, -rate / np.expm1(rate), rate)
        return weight @ value + _PRECISION @ curve**2 / 2, (weight * slope) @ pieces + _PRECISION * curve

    bounds = [(-5, 5), *[(-0.9, 1)] * (len(_PRECISION) - 1)]  # the curve always rises
    return np.asarray(scipy.optimize.minimize(loss, np.zeros(len(_PRECISION)), jac=True, bounds=bounds).x)
