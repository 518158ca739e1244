"""`forecast`: many continuations of an observed trace, as it is or with a change."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.interface import check_rates
from coevolve_torch.questions.forecasting.distributions import interval_levels
from coevolve_torch.questions.forecasting.levels import is_calibrated
from coevolve_torch.questions.forecasting.outlook import Belief, Forecaster, Outlook
from coevolve_torch.questions.forecasting.scenario import Scenario
from coevolve_torch.questions.forecasting.support import scenario_support
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.trace.clock import Duration, duration_text, in_time_units
from coevolve_torch.trace.trace import Trace


@dataclass(frozen=True)
class Forecast:
    """`users` has each user's mean and interval for every measure, and `totals` the same for everyone together.

    With a scenario, the columns named `change` are its mean less the unchanged future's, with their Monte Carlo
    standard error, and `support` sets the model's share of exposure beside the one that `influence` finds. `capped`
    runs stopped before the horizon, so their counts are too low. `notes` say how far to trust it all.
    """

    users: pl.DataFrame
    totals: pl.DataFrame
    horizon: float
    runs: int
    level: float
    capped: int
    calibrated: bool = False
    notes: tuple[str, ...] = ()
    support: pl.DataFrame | None = None
    horizon_text: str = ""

    def metrics(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("horizon", "runs", "level", "capped", "calibrated")}
        totals = {row.pop("measure"): row for row in self.totals.to_dicts()}
        support = None if self.support is None else self.support.to_dicts()
        return plain | {"totals": totals, "notes": list(self.notes), "support": support}

    def __repr__(self) -> str:
        lines = [f"Forecast of {self.horizon_text} from {self.runs:,} runs, with {self.level:.0%} intervals"]
        for row in self.totals.iter_rows(named=True):
            change = f"; scenario {row['change']:+,.1f} ± {row['change_se']:,.1f}" if "change" in row else ""
            lines.append(f"{row['measure']}: {row['mean']:,.1f} [{row['low']:,.0f}, {row['high']:,.0f}]{change}")
        if self.capped:
            lines.append(
                f"{self.capped:,} runs stopped early (an explosion, or no newcomers left), so these counts are too "
                "low. Shorten the horizon, or raise max_events or newcomers."
            )
        return "\n  ".join([*lines, *self.notes])


def forecast(
    model: Model,
    trace: Trace,
    horizon: Duration,
    *,
    runs: int = 200,
    level: float = 0.9,
    scenario: Scenario | None = None,
    max_events: int | None = None,
    newcomers: int | Sequence[Any] | None = None,
    seed: int = 0,
    progress: Callable[[], Any] | None = None,
    calibrate: bool | str = "auto",
) -> Forecast:
    """Continue the trace many times from the end of its window, and count what comes.

    Args:
        model: A fitted or given model with rates, which is any but the neural one.
        trace: The events, from `read_trace`.
        horizon: How far ahead: "7d", a timedelta, or a number of time units.
        runs: How many futures to simulate.
        level: Of the intervals.
        scenario: A `Scenario` to compare with the unchanged future.
        max_events: Where a run stops; by default at 20 times what the trace's own pace would give.
        newcomers: With a model of joins, how many new users may arrive, or a list of those who do.
        seed: Fixes all that is random.
        progress: Called after each run.
        calibrate: Correct it by how the model did earlier in the trace. "auto" does for a fitted model, and not for
            weights that you gave. Without it, this is the plain simulation of the model.

    Returns:
        A forecast. Its `totals` and `users` have the mean and interval of new followers, retweets of one's posts,
            and tweets, and its `notes` say how far to trust them.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.forecast(model, trace, "2d", runs=50))
    """
    check_rates(model, "forecast")
    check_level(level)
    trace, calibrated = model.align(trace), is_calibrated(model, calibrate)
    length = in_time_units("horizon", horizon, trace.unit, trace.second)
    forecaster = Forecaster(model, trace, length, runs, scenario, max_events, newcomers, seed, progress)
    outlook = forecaster.calibrated() if calibrated else forecaster.plain()
    users, totals = [trace.ids.rename("user")], []
    for name, belief in outlook.beliefs.items():
        summary = _summary(belief, level)
        users += [column[:-1].rename(f"{name}_{column.name}") for column in summary]
        totals.append(summary[-1:].select(pl.lit(name).alias("measure"), pl.all()))
    support, doubts = (None, []) if scenario is None else scenario_support(model, trace)
    notes = (*_track_record(outlook, trace, level), *outlook.notes, *doubts)
    return Forecast(
        *(pl.DataFrame(users), pl.concat(totals), length, runs, level, outlook.capped),
        *(calibrated, notes, support, duration_text(trace, length)),
    )


def check_level(level: float) -> None:
    check_number("level", level)
    if level >= 1:
        raise CoevolveError("A forecast needs a level below 1, such as 0.9.")


def _summary(belief: Belief, level: float) -> pl.DataFrame:
    columns: dict[str, Array | None] = {}
    for prefix, future in zip(("", "scenario_"), belief.futures, strict=False):
        low, high = future.quantiles(interval_levels(level))
        columns |= {f"{prefix}mean": future.mean, f"{prefix}low": low, f"{prefix}high": high}
    if len(belief.futures) == 2:
        columns |= {"change": belief.futures[1].mean - belief.futures[0].mean, "change_se": belief.change_se}
    return pl.DataFrame(columns)


def _track_record(outlook: Outlook, trace: Trace, level: float) -> list[str]:
    tried = {name: b.record.hindsight(level) for name, b in outlook.beliefs.items() if b.record is not None}
    if not (tried := {name: rows for name, rows in tried.items() if rows[:, 0].any()}):
        return []
    ratios = [f"{rows[:, 1].sum() / rows[:, 0].sum():.2f} times the {name}" for name, rows in tried.items()]
    truth, _, low, high = np.concatenate(list(tried.values())).T
    return [
        f"On this trace's last {len(truth) // len(tried)} periods of {duration_text(trace, outlook.period)}, such "
        f"forecasts came to {', '.join(ratios).replace('_', ' ')}, and their intervals held "
        f"{np.sum((low <= truth) & (truth <= high))} of {len(truth)} totals. The weights may have seen those periods; "
        "a backtest fits them anew."
    ]
