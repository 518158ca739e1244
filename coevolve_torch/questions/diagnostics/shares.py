"""How a fitted model divides the events among its terms, and which of those stand for what a user saw."""

from typing import NamedTuple

import numpy as np
import polars as pl
import torch

from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.interface import RATES, EventModel, GivenModel, as_model
from coevolve_torch.signals.signal import SIGNALS
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.trace.trace import Trace

_SCHEMA = {"process": pl.String, "term": pl.String, "events": pl.Float64, "share": pl.Float64}


class Explanation(NamedTuple):
    """`terms` has the expected number and share of each process's events due to each term.

    `users` has, for each user and process, her number of events and each term's share of them.
    """

    terms: pl.DataFrame
    users: pl.DataFrame


@torch.no_grad()
def explain(model: GivenModel, trace: Trace) -> Explanation:
    """Split each event among the terms, in proportion to their intensities at that moment.

    This describes the fit. What a term is given, it need not have caused: for that, use `influence`.

    Args:
        model: A model with rates, or a fit's result.
        trace: The events, from `read_trace`.

    Returns:
        Two tables: `terms`, with each term's events and share, and `users`, with the shares of each user's own
            events.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.explain(model, trace).terms)
    """
    model = as_model(model, RATES, "divide events among terms")
    plan = model.plan(trace)
    users = len(plan.trace.ids)
    term_rows = []
    user_columns = {"user": plan.trace.ids}
    for process in model.processes:
        pairs = plan.queries(process)
        user = on_host(pairs.user)
        events = len(user)
        parts = {name: part.cpu().numpy() for name, part in model.scaled_rates(plan, process, pairs)[0].items()}
        rate = np.sum(list(parts.values()), axis=0)
        events_by_user = pl.Series(np.bincount(user, minlength=users))
        user_columns[f"{process}s"] = events_by_user
        for name, part in parts.items():
            share_of_event = np.divide(part, rate, out=np.zeros(events), where=rate > 0)
            due_by_user = np.bincount(user, share_of_event, users)
            due = float(due_by_user.sum())
            term_rows.append((process, name, due, due / events if events else None))
            user_columns[f"share_{name}"] = (pl.Series(due_by_user).cast(pl.Float64) / events_by_user).fill_nan(None)
    return Explanation(pl.DataFrame(term_rows, _SCHEMA, orient="row"), pl.DataFrame(user_columns))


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
