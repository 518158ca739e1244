"""Model checking. Under the true model, the integrated intensity between successive events is unit exponential."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.stats

from coevolve_torch.models.additive.compensator import compensator
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.interface import check_rates
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.trace import Trace

_SCHEMA = {
    "process": pl.String,
    "user": pl.String,
    "events": pl.Int64,
    "mean": pl.Float64,
    "ks": pl.Float64,
    "p_value": pl.Float64,
}


class Residuals(NamedTuple):
    """`gaps` are each process's rescaled gaps. `tests` has a Kolmogorov-Smirnov test for each process (with no
    user), and for each chosen user's own events of it."""

    gaps: dict[str, Array]
    tests: pl.DataFrame


def check_residuals(model: Model, trace: Trace, users: int | Iterable[Any] = 0) -> Residuals:
    """Check the timing of events against a model. If it is right, it expects one event between one and the next.

    Tied times give waits of 0, so a coarse clock alone can fail the test.

    Args:
        model: A fitted or given model with rates, which is any but the neural one.
        trace: The events, from `read_trace`.
        users: Also check these ids, or so many of the most active. Each costs about one likelihood.

    Returns:
        Each process's rescaled waits as `gaps`, and their Kolmogorov-Smirnov `tests`.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.check_residuals(model, trace).tests)
    """
    check_rates(model, "have its timing checked")
    plan = model.plan(trace)
    trace, gaps, rows = plan.trace, {}, []
    if isinstance(users, int):
        chosen = np.argsort(-np.bincount(trace.user[trace.history :], minlength=len(trace.ids)), kind="stable")[:users]
    else:
        chosen = trace.positions(users)
    for process in model.processes:
        event = np.sort(plan.events(process))
        gaps[process] = np.diff(compensator(model, plan, process, trace.time[event]), prepend=0)
        rows.append((process, None, *_test(gaps[process])))
        for user in chosen if process != "join" else ():
            times, only = trace.time[event[trace.user[event] == user]], np.arange(len(trace.ids)) == user
            own = np.diff(compensator(model, plan, process, times, only), prepend=0)
            rows.append((process, trace.ids[int(user)], *_test(own)))
    return Residuals(gaps, pl.DataFrame(rows, _SCHEMA, orient="row"))


def _test(gaps: Array) -> tuple[int, float | None, float | None, float | None]:
    if not len(gaps):
        return 0, None, None, None
    result = scipy.stats.kstest(gaps, "expon", method="asymp" if len(gaps) > 1000 else "auto")
    return len(gaps), float(gaps.mean()), float(result.statistic), float(result.pvalue)
