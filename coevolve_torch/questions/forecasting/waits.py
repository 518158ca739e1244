"""`waits`: how long until a user next acts, from many continuations of a trace."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.models.interface import FUTURES, EventModel, GivenModel, as_model
from coevolve_torch.questions.forecasting.levels import checked_periods, is_calibrated, levels_of_trace
from coevolve_torch.questions.forecasting.outlook import check_runs, usual_limit
from coevolve_torch.simulation.choosing import simulator_for
from coevolve_torch.simulation.simulator import Future
from coevolve_torch.support.arguments import listed
from coevolve_torch.support.arrays import Array, group_offsets
from coevolve_torch.support.budget import how_many_fit, within
from coevolve_torch.support.errors import CoevolveError, check_choice, warn
from coevolve_torch.support.progress import Progress
from coevolve_torch.support.threads import in_threads
from coevolve_torch.trace.clock import Duration, in_time_units
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace, check_trace

_RUNS_TOGETHER = 250  # that share a pass over the past; fixed, so that the number of threads changes no result
_ROUNDING = 1e-9  # keeps a product such as 0.07 * 100 from counting as more than 7


class _Firsts(NamedTuple):
    """One run: the users asked about who acted in it, when each first did, and whether it stopped early."""

    user: Array
    time: Array
    capped: bool


def waits(
    model: GivenModel,
    trace: Trace,
    users: Any,
    horizon: Duration,
    *,
    process: str | None = None,
    quantiles: float | Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    runs: int = 1000,
    max_events: int | None = None,
    seed: int = 0,
    progress: Callable[[], Any] | None = None,
    calibrate: bool | str = "auto",
    memory: int | str | None = None,
) -> pl.DataFrame:
    """The distribution of the wait from the trace's end until each of these users next acts.

    Everyone's future is simulated, so what the others do in the meantime counts.

    Args:
        model: A model with rates, or a fit's result.
        trace: The events, from `read_trace`.
        users: One id or several, or None for all who can act.
        horizon: How far to look: "7d", a timedelta, or a number of time units.
        process: The kind of event to wait for, such as "retweet"; by default any that the model has.
        quantiles: The levels of the quantiles, each between 0 and 1.
        runs: How many futures to simulate.
        max_events: Where a run stops; by default at 20 times what the trace's own pace would give.
        seed: Fixes all that is random.
        progress: Called after each run.
        calibrate: Multiply each process's intensity by its recent level, as `forecast` does. "auto" does for a fitted
            model, and not for weights that you gave.
        memory: A budget, as in `forecast`.

    Returns:
        A row for each user, in the order given: the `probability` that she acts within the horizon, its Monte Carlo
            error `probability_se`, and a column such as `wait_50%` for each quantile. Waits are in the model's time
            unit, and null where they lie beyond the horizon.

    Examples:
        >>> trace = ct.datasets.example()
        >>> print(ct.waits(ct.fit(trace), trace, ["3", "7"], "2d", runs=200))
    """
    model = as_model(model, FUTURES, "forecast waits")
    check_trace(trace)
    check_runs(runs, seed, max_events)
    if process is not None:
        check_choice("process", process, model.processes)
    shares = _checked_quantiles(quantiles)
    trace = model.align(trace)
    asked = _positions(trace, users)
    length = in_time_units("horizon", horizon, trace.unit, trace.second)
    with within(memory):
        levels = _present_levels(model, trace, length) if is_calibrated(model, calibrate) else np.ones(len(KINDS))
    limit = max_events or usual_limit(model, trace, length)
    simulator = simulator_for(model, trace, length)
    is_asked = np.bincount(asked, minlength=len(trace.ids)) > 0

    with within(memory), Progress("Simulating waits", runs, " runs", progress) as running:

        def batch(first: int) -> list[_Firsts]:
            futures = simulator.runs([seed, first], min(_RUNS_TOGETHER, runs - first), limit, levels)
            return _first_events(futures, is_asked, process, running)

        parts = in_threads(batch, range(0, runs, _RUNS_TOGETHER), how_many_fit(simulator.bytes_per_thread))
    firsts = [run for part in parts for run in part]

    capped = sum(run.capped for run in firsts)
    if capped:
        warn(
            f"{capped:,} runs stopped early (an explosion, or no newcomers left), so these waits may be too long. "
            "Shorten the horizon, or raise max_events."
        )
    return _table(trace, asked, firsts, shares)


def _checked_quantiles(quantiles: float | Sequence[float]) -> list[float]:
    shares = listed(quantiles)
    for share in shares:
        if not isinstance(share, Real) or not 0 < float(share) < 1:
            raise CoevolveError(f"A quantile must be a number between 0 and 1, such as 0.5, not {share!r}.")
    return shares


def _positions(trace: Trace, users: Any) -> Array:
    if users is None:
        return np.flatnonzero(~trace.items)
    asked = trace.positions(users)
    items = asked[trace.items[asked]]
    if len(items):
        raise CoevolveError(f"{trace.ids[int(items[0])]!r} is an item, and items never act. Name users.")
    return asked


def _present_levels(model: EventModel, trace: Trace, horizon: float) -> Array:
    """Those at which a forecast of this horizon runs; shape (kinds of event,)."""
    period = checked_periods(trace, horizon, 1).length
    return levels_of_trace(model, trace, np.array([trace.bounds[1]]), period)[0]


def _first_events(futures: Iterable[Future], is_asked: Array, process: str | None, progress: Progress) -> list[_Firsts]:
    """Futures are reduced as they come, so that only one is held."""
    firsts = []
    for future in futures:
        events = future.events
        rows = np.flatnonzero(events.user < len(is_asked))  # the others are newcomers
        rows = rows[is_asked[events.user[rows]]]
        if process is not None:
            rows = rows[events.kind[rows] == KINDS.index(process)]
        user, first = np.unique(events.user[rows], return_index=True)
        firsts.append(_Firsts(user, events.time[rows[first]], future.reason != "end"))
        progress.advance()
    return firsts


def _table(trace: Trace, asked: Array, firsts: list[_Firsts], shares: list[float]) -> pl.DataFrame:
    """A quantile is the shortest wait by which she had acted in that share of all runs."""
    runs = len(firsts)
    user = np.concatenate([run.user for run in firsts])
    wait = np.concatenate([run.time for run in firsts]) - trace.bounds[1]
    in_order = np.append(wait[np.lexsort((wait, user))], np.nan)
    offsets = group_offsets(user, len(trace.ids))
    acted = np.diff(offsets)[asked]
    probability = acted / runs
    columns = {
        "user": trace.ids.gather(asked),
        "probability": probability,
        "probability_se": np.sqrt(probability * (1 - probability) / runs),
    }
    for share in shares:
        needed = max(int(np.ceil(share * runs - _ROUNDING)), 1)
        place = np.where(acted >= needed, offsets[asked] + needed - 1, len(wait))
        columns[f"wait_{100 * share:g}%"] = pl.Series(in_order[place], nan_to_null=True)
    return pl.DataFrame(columns)
