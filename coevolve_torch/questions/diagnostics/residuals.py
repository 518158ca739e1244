"""Model checking. Under the true model, the integrated intensity between successive events is unit exponential."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.stats

from coevolve_torch.models.interface import RATES, GivenModel, as_model
from coevolve_torch.support.arguments import listed_ids, plain
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.trace import Trace

_MOST_FOR_EXACT_TEST = 1000  # beyond so many waits the exact p-value is slow, and the asymptotic one close to it
_SCHEMA = {
    "process": pl.String,
    "user": pl.String,
    "events": pl.Int64,
    "mean": pl.Float64,
    "ks": pl.Float64,
    "p_value": pl.Float64,
}


class Residuals(NamedTuple):
    """`waits`, also named `gaps`, has each process's waits between events, measured in the events that were expected.

    `tests` has a Kolmogorov-Smirnov test for each process (with no user), and for each chosen user's own events of it.
    """

    gaps: dict[str, Array]
    tests: pl.DataFrame

    @property
    def waits(self) -> dict[str, Array]:
        return self.gaps


def check_residuals(model: GivenModel, trace: Trace, users: int | Iterable[Any] = 0) -> Residuals:
    """Check the timing of events against a model. If it is right, it expects one event between one and the next.

    Tied times give waits of 0, so a coarse clock alone can fail the test.

    Args:
        model: A model with rates, or a fit's result.
        trace: The events, from `read_trace`.
        users: Also check this id or these ids. A whole number on its own is a count of the most active. Each costs
            about one likelihood.

    Returns:
        Each process's rescaled `waits` (also named `gaps`), and their Kolmogorov-Smirnov `tests`.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.check_residuals(model, trace).tests)
    """
    model = as_model(model, RATES, "have its timing checked")
    plan = model.plan(trace)
    trace = plan.trace
    chosen = _chosen_users(trace, users)
    waits = {}
    tests = []
    with Progress("Checking the timing", len(model.processes), " processes") as progress:
        for process in model.processes:
            events = np.sort(on_host(plan.events(process)))
            waits[process] = np.diff(on_host(model.compensator(plan, process, trace.time[events])), prepend=0)
            tests.append({"process": process, **_test(waits[process])})
            for user in () if process == "join" else chosen:  # joining is nobody's own process
                her_times = trace.time[events[trace.user[events] == user]]
                is_her = np.arange(len(trace.ids)) == user
                her_waits = np.diff(on_host(model.compensator(plan, process, her_times, is_her)), prepend=0)
                tests.append({"process": process, "user": trace.ids[int(user)], **_test(her_waits)})
            progress.advance()
    return Residuals(waits, pl.DataFrame(tests, _SCHEMA))


def _chosen_users(trace: Trace, users: int | Iterable[Any]) -> Array:
    """Their positions. A whole number on its own, NumPy's too, says how many of the most active."""
    users = plain(users)
    if not isinstance(users, int):
        return trace.positions(listed_ids(users))
    activity = np.bincount(trace.user[trace.history :], minlength=len(trace.ids))
    return np.argsort(-activity, kind="stable")[:users]


def _test(waits: Array) -> dict[str, float]:
    """Whether the waits are unit exponential."""
    if not len(waits):
        return {"events": 0}
    method = "asymp" if len(waits) > _MOST_FOR_EXACT_TEST else "auto"
    result = scipy.stats.kstest(waits, "expon", method=method)
    return {
        "events": len(waits),
        "mean": float(waits.mean()),
        "ks": float(result.statistic),
        "p_value": float(result.pvalue),
    }
