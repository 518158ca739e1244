"""`simulate`: a new trace from a model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.interface import check_rates
from coevolve_torch.simulation.simulator import Future, Simulator
from coevolve_torch.storage.opening import read_trace
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.trace.clock import Duration, in_time_units
from coevolve_torch.trace.kinds import JOIN
from coevolve_torch.trace.selection import with_users
from coevolve_torch.trace.stamps import Stamps
from coevolve_torch.trace.tally import Tally
from coevolve_torch.trace.trace import Trace, locate_ids

DEFAULT_EVENT_LIMIT, MAX_EVENTS = 10_000_000, 1_000_000_000
_EXPLODES = "the model may be exploding, as it does once beta / decay times the graph's spectral radius passes 1"
_WARNINGS = {
    "event_limit": f"Stopped early at the limit of {DEFAULT_EVENT_LIMIT:,} events: {_EXPLODES}. Lower beta, or set "
    "simulation.max_events.",
    "explosion": f"Stopped early with too many events pending: {_EXPLODES}. Lower beta.",
    "stalled": "Stopped early: a hundred million candidates in a row were void, as when every link exists already.",
    "silence": "Stopped early: no event can happen any more.",
    "newcomers": "Stopped early: all newcomers have joined. Raise simulation.newcomers.",
}


def simulate(
    model: Model,
    *,
    end: Duration | None = None,
    max_events: int | None = None,
    sparsity: float | None = None,
    edges: Any = None,
    users: Any = None,
    newcomers: int | Sequence[Any] | None = None,
    seed: int = 0,
    progress: Callable[[int, float], Any] | None = None,
) -> Trace:
    """Sample events from a model, exactly, from time 0 until the first of the three rules stops it.

    Args:
        model: Any model but the neural one.
        end: The time at which to stop. One such as "7d" takes the model's clock to count seconds.
        max_events: Stop after so many events.
        sparsity: Stop when this share of all possible links holds.
        edges: The initial links, as in `read_trace`.
        users: Further users, or their features, as in `read_trace`.
        newcomers: With a model of joins, how many new users may arrive, or a list of those who do, in order.
        seed: Fixes all that is random.
        progress: Called now and then with the number of events and the time.

    Returns:
        A trace with each event's `parent`, and a `stop_reason`.

    Examples:
        >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
        >>> print(ct.simulate(model, end=20.0, seed=1))
    """
    check_rates(model, "simulate")
    if not isinstance(model, Model):
        raise CoevolveError(f"Expected a Model, not {type(model).__name__}. A fit's is result.model.")
    if end is None and max_events is None and sparsity is None:
        raise CoevolveError(
            "A simulation needs a rule to stop: simulation.end, simulation.max_events or simulation.sparsity."
        )
    end = None if end is None else in_time_units("end", end, model.unit, Fraction(1))
    for name, value in (("max_events", max_events), ("sparsity", sparsity)):
        if value is not None:
            check_number(name, value, whole=name == "max_events")
    check_number("seed", seed, whole=True, zero=True)
    if (sparsity or 0) > 1 or (max_events or 0) > MAX_EVENTS:
        raise CoevolveError(f"sparsity is at most 1, and max_events at most {MAX_EVENTS:,}. Ask for less.")
    cast = _cast(model, edges, users)
    simulator = Simulator(model, cast, math.inf if end is None else float(end), newcomers)
    links = None if sparsity is None else math.ceil(sparsity * len(cast.ids) * (len(cast.ids) - 1) - 1e-9)
    future = simulator.run(seed, max_events or DEFAULT_EVENT_LIMIT, links, progress)
    if future.reason == "max_events" and max_events is None:
        future = future._replace(reason="event_limit")
    return as_trace(simulator, future)


def resimulate(model: Model, trace: Trace, *, seed: int = 0, max_events: int = DEFAULT_EVENT_LIMIT) -> Trace:
    """Another run as long as the trace's observed time, from the same users, links and history.

    Without a model of joins, those who joined in the window are there from its start.
    """
    trace = model.align(trace)
    past = trace.head(trace.history, (trace.span[0], trace.span[0]))
    joining = trace.ids.gather(past.awaited).to_list() if "join" in model.processes else None
    simulator = Simulator(model, replace(past, awaited=trace.awaited), trace.observed, joining)
    return as_trace(simulator, simulator.run(seed, max_events))


def as_trace(simulator: Simulator, future: Future) -> Trace:
    """The simulator's past as history, and the future as the window."""
    past, new = simulator.trace, future.events
    origin, unit = float(past.origin), float(past.unit)
    times, parent = new.time, new.parent
    columns: dict[str, Any] = {"kind": new.kind, "user": new.user, "source": new.source}
    if len(past):
        times = np.concatenate([past.time, times])
        parent = np.concatenate([np.full(len(past), -1, np.int32), np.where(parent < 0, parent, parent + len(past))])
        columns = {name: np.concatenate([getattr(past, name), values]) for name, values in columns.items()}
    trace = replace(
        past,
        **columns,
        stamps=Stamps(times * unit + origin if origin or unit != 1 else times, dated=past.stamps.dated),
        span=(past.span[1], max(past.span[1], Fraction(future.until * unit + origin))),
        parent=parent,
        via=None,
        reading="",
        gaps=tuple((start, min(end, past.span[1])) for start, end in past.gaps if start < past.span[1]),
        awaited=np.setdiff1d(np.union1d(past.awaited, future.absent), new.user[new.kind == JOIN]),
        notes=(*past.notes, *([_WARNINGS[future.reason]] if future.reason in _WARNINGS else [])),
        stop_reason=future.reason,
    )
    unused = future.absent[future.absent >= simulator.known]  # made-up users who never came
    return with_users(trace, ~np.isin(np.arange(len(past.ids)), unused), Tally()) if len(unused) else trace


def _cast(model: Model, edges: Any, users: Any) -> Trace:
    """A trace with no events, whose users start with the model's own."""
    if isinstance(edges, Trace):
        given = edges
    elif edges is None and users is None:
        nobody = np.empty(0, np.int32)
        given = Trace(
            model.ids,
            Stamps(np.empty(0)),
            nobody.astype(np.int8),
            nobody,
            nobody,
            nobody.reshape(0, 2),
            (Fraction(0),) * 2,
        )
    else:
        given = read_trace([], edges, users, start=0, end=0)
    given = model.align(given)
    own = model.ids.filter(locate_ids(model.ids, given.ids) >= 0)
    ids = own if len(own) == len(given.ids) else pl.concat([own, given.ids.filter(locate_ids(given.ids, own) < 0)])
    if not len(ids):
        raise CoevolveError("There is nobody to simulate. Give a table of users.")
    position, features = locate_ids(given.ids, ids), given.user_attributes
    features = features and replace(features, owner=position[features.owner])
    return replace(given, ids=ids, edges=position[given.edges], user_attributes=features)
