"""How a fitted model divides the events among its terms, and which of those stand for what a user saw."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import torch

from coevolve_torch.fitting.retrying import on_device_or_cpu
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.interface import RATES, EventModel, GivenModel, as_model
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.signal import SIGNALS
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.budget import budget, within
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.trace import Trace, check_trace

_SCHEMA = {"process": pl.String, "term": pl.String, "events": pl.Float64, "share": pl.Float64}


class Explanation(NamedTuple):
    """`terms` has the expected number and share of each process's events due to each term.

    `users` has, for each user and process, her number of events and each term's share of them.
    """

    terms: pl.DataFrame
    users: pl.DataFrame


def explain(model: GivenModel, trace: Trace, *, memory: int | str | None = None) -> Explanation:
    """Split each event among the terms, in proportion to their intensities at that moment.

    This describes the fit. What a term is given, it need not have caused: for that, use `influence`.

    Args:
        model: A model with rates, or a fit's result.
        trace: The events, from `read_trace`.
        memory: A budget such as "4GB", within which it takes a few sources at a time.

    Returns:
        Two tables: `terms`, with each term's events and share, and `users`, with the shares of each user's own
            events.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.explain(model, trace).terms)
    """
    model = as_model(model, RATES, "divide events among terms")
    check_trace(trace)
    with within(memory):
        return on_device_or_cpu(partial(_explained, trace=trace), model)


@torch.no_grad()
def _explained(model: EventModel, trace: Trace) -> Explanation:
    shards = Shards(model, trace, budget(), alone=True)
    users = len(shards.trace.ids)
    events_by_user = {process: np.zeros(users, np.int64) for process in model.processes}
    due_by_user: dict[str, dict[str, Array]] = {process: {} for process in model.processes}
    with Progress("Dividing the events among the terms", len(shards) * len(model.processes)) as progress:
        for plan in shards.plans():
            for process, due in due_by_user.items():
                pairs = plan.queries(process)
                user = on_host(pairs.user).astype(np.intp)
                events_by_user[process] += np.bincount(user, minlength=users)
                for name, share in _shares_of_events(model, plan, process, pairs):
                    due[name] = np.bincount(user, share, users) + due.get(name, 0.0)
                progress.advance()

    term_rows = []
    user_columns = {"user": shards.trace.ids}
    for process, counts in events_by_user.items():
        events = int(counts.sum())
        user_columns[f"{process}s"] = pl.Series(counts)
        for name, own in due_by_user[process].items():
            in_all = float(own.sum())
            term_rows.append((process, name, in_all, in_all / events if events else None))
            user_columns[f"share_{name}"] = (pl.Series(own) / pl.Series(counts)).fill_nan(None)
    return Explanation(pl.DataFrame(term_rows, _SCHEMA, orient="row"), pl.DataFrame(user_columns))


def _shares_of_events(model: EventModel, plan: Plan, process: str, pairs: Queries) -> Iterator[tuple[str, Array]]:
    """Each term's share of each event. An event of intensity 0 is nobody's."""
    parts = {name: on_host(part) for name, part in model.scaled_rates(plan, process, pairs)[0].items()}
    rate = sum(parts.values(), np.zeros(len(pairs.user)))
    for name, part in parts.items():
        yield name, np.divide(part, rate, out=np.zeros_like(rate), where=rate > 0)


def is_seen(term: Term, model: EventModel) -> bool:
    """Whether the term stands for what a user saw in her feed. Only its model can tell that of the trigger "own"."""
    if term.audience.offspring.to_followers:
        return True
    # With trigger="own", the paper's model has a user's own retweets stand in for her exposure: she passed on what
    # she saw. Beside a term of exposure, or in any other model, the same signal is only her habit.
    if model.name != "paper" or term.process != "follow":
        return False
    return term.resolved_signal == SIGNALS["own"].signal and not any(
        other.is_exposure for other in model.terms_of("follow")
    )


@torch.no_grad()
def mean_kernel(model: EventModel, trace: Trace, process: str) -> tuple[Array, Array] | None:
    """Decays and heights of the average user's response to the process's first term that `is_seen`, if any."""
    seen = [term for term in model.terms_of(process) if is_seen(term, model)]
    if not seen:
        return None
    signal = model.weighted(model.plan(trace), seen[0])
    if signal.decays is None:
        return None
    heights = signal.heights.mean(0)
    return (signal.decays.cpu().numpy(), heights.cpu().numpy()) if heights.sum() > 0 else None
