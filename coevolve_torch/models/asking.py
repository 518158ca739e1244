"""From the ids and times that a user gives to queries, with a warning where they are likely not what she means."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from torch import Tensor

from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.queries import Queries
from coevolve_torch.support.arguments import is_several, listed, listed_ids
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.errors import CoevolveError, warn
from coevolve_torch.support.messages import Setting
from coevolve_torch.trace.clock import instant_text
from coevolve_torch.trace.kinds import ITEM, JOIN
from coevolve_torch.trace.trace import Trace, check_trace, locate_ids

_NAMED_IN_A_WARNING = 5
_FAR_AHEAD = 100 * 365 * 86400  # seconds past the trace's end, which no one means, but a finer unit soon gives


def as_two_mode(trace: Trace) -> Trace:
    """The trace with its ids that start with "item:" taken as items, provided that they act as items do."""
    trace = replace(trace, two_mode=True)
    sources = np.concatenate([trace.source[trace.source != trace.user], trace.edges[:, 1]])
    actors = trace.user[trace.kind < JOIN]
    if not trace.items[sources].all() or trace.items[actors].any():
        raise CoevolveError(
            "The model is of users and items, and this trace is not. Read it with ", Setting("data.two_mode", True), "."
        )
    return trace


def with_ids(trace: Trace, known: pl.Series, *named: Any) -> Trace:
    """The trace with the named ids among its users. Those that it and the `known` ones both lack get a warning."""
    check_trace(trace)
    texts = [text for ids in named if ids is not None for text in listed_ids(_as_array(ids).ravel())]
    wanted = pl.Series(texts, dtype=pl.String).unique(maintain_order=True)
    new = wanted.filter(locate_ids(wanted, trace.ids) < 0)
    unknown = new.filter(locate_ids(new, known) < 0)
    if len(unknown):
        _warn_of_unknown(unknown, trace)
    return trace.including(new)


def _warn_of_unknown(unknown: pl.Series, trace: Trace) -> None:
    names = ", ".join(map(repr, unknown.head(_NAMED_IN_A_WARNING)))
    if len(unknown) > _NAMED_IN_A_WARNING:
        names += f" and {len(unknown) - _NAMED_IN_A_WARNING:,} more"
    remedy = "Check the spelling. For a true newcomer, list her in the users table."
    as_items = ITEM + unknown
    items = as_items.filter(locate_ids(as_items, trace.ids) >= 0)
    if len(items):
        remedy = f"The id of an item starts with {ITEM!r}, as in {items[0]!r}."
    warn(f"Neither the model nor the trace knows {names}, who will be taken for any newcomer. {remedy}")


def pairs_at(plan: Plan, user: Any, source: Any, time: Any) -> tuple[Queries, tuple[int, ...]]:
    """From ids and times on the input's clock, with the shape that they broadcast to."""
    trace = plan.trace
    users = _positions(trace, user)
    sources = users if source is None else _positions(trace, source)
    times = _as_array(time)
    offsets, ordinals = trace.locate(times)
    _check_clock(trace, times, offsets)
    try:
        columns = np.broadcast_arrays(users, sources, offsets, ordinals)
    except ValueError:
        raise CoevolveError(
            f"user, source and time have the shapes {users.shape}, {sources.shape} and {times.shape}, which do not "
            "broadcast. Give them one length, or single values."
        ) from None
    pairs = Queries(*(on_device(column.flatten(), plan.history.device) for column in columns))
    return pairs, columns[0].shape


def _as_array(values: Any) -> Array:
    if isinstance(values, Tensor):
        return on_host(values)
    has_no_shape = is_several(values) and not hasattr(values, "__getitem__")  # a set or a generator
    return np.asarray(listed(values) if has_no_shape else values)


def _positions(trace: Trace, ids: Any) -> Array:
    ids = _as_array(ids)
    return trace.positions(ids.ravel()).reshape(ids.shape)


def _check_clock(trace: Trace, times: Array, offsets: Array) -> None:
    """`trace.time` counts from the trace's start, so on a clock of dates its values are instants of 1970."""
    window_end = trace.bounds[1]
    far_before = offsets < -window_end
    if times.dtype.kind in "iuf":
        far_before |= (offsets < 0) & (times >= 0) & (times <= window_end) & (trace.dated or trace.origin > window_end)
    far_after = np.zeros_like(far_before)
    if trace.second is not None:
        far_after = offsets > window_end + float(_FAR_AHEAD * trace.second / trace.unit)
    astray = far_before | far_after
    if astray.any():
        first = times[astray].flat[0]
        window = " to ".join(instant_text(trace, instant) for instant in trace.span)
        warn(
            f"The time {first} is far outside the trace, which runs from {window}. Give times on the events' own "
            'clock, as in trace.to_polars()["time"]; trace.time counts from the start of the trace instead.'
        )
