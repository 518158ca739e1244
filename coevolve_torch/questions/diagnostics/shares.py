"""How a fitted model divides the events among its terms."""

from typing import NamedTuple

import numpy as np
import polars as pl
import torch

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.interface import check_rates
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.trace import Trace


class Explanation(NamedTuple):
    """`terms` has the expected number and share of each process's events due to each term.

    `users` has, for each user and process, her number of events and each term's share of them.
    """

    terms: pl.DataFrame
    users: pl.DataFrame


@torch.no_grad()
def explain(model: Model, trace: Trace) -> Explanation:
    """Split each event among the terms, in proportion to their intensities at that moment.

    This describes the fit. What a term is given, it need not have caused: for that, use `influence`.

    Args:
        model: A fitted or given model with rates, which is any but the neural one.
        trace: The events, from `read_trace`.

    Returns:
        Two tables: `terms`, with each term's events and share, and `users`, with the shares of each user's own
            events.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.explain(model, trace).terms)
    """
    check_rates(model, "divide events among terms")
    plan, overall = model.plan(trace), []
    users = {"user": plan.trace.ids}
    for process in model.processes:
        pairs = plan.queries(process)
        parts = {name: part.cpu().numpy() for name, part in model.scaled_rates(plan, process, pairs)[0].items()}
        rate, events = np.sum(list(parts.values()), axis=0), np.bincount(pairs.user, minlength=len(plan.trace.ids))
        users[f"{process}s"] = pl.Series(events)
        for name, part in parts.items():
            due = np.bincount(pairs.user, np.divide(part, rate, out=np.zeros(len(rate)), where=rate > 0), len(events))
            overall.append((process, name, float(due.sum()), float(due.sum()) / len(rate) if len(rate) else None))
            users[f"share_{name}"] = (pl.Series(due).cast(pl.Float64) / users[f"{process}s"]).fill_nan(None)
    schema = {"process": pl.String, "term": pl.String, "events": pl.Float64, "share": pl.Float64}
    return Explanation(pl.DataFrame(overall, schema, orient="row"), pl.DataFrame(users))


def is_seen(term: Term) -> bool:
    """Whether the term stands for what a user saw in her feed. In the paper's model, either trigger does."""
    return term.audience.offspring.to_followers or term.name == "alpha"


@torch.no_grad()
def mean_kernel(model: Model, trace: Trace, process: str) -> tuple[Array, Array] | None:
    """Decays and heights of the average user's response to the process's first term that `is_seen`, if any."""
    term = next((term for term in model.terms_of(process) if is_seen(term)), None)
    if term is None or (decays := (signal := model.weighted(model.plan(trace), term)).decays) is None:
        return None
    heights = signal.heights.mean(0)
    return (decays.cpu().numpy(), heights.cpu().numpy()) if heights.sum() > 0 else None
