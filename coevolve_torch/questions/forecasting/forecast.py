"""`forecast`: many continuations of an observed trace, as it is or with a change."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from coevolve_torch.models.interface import FUTURES, TERMS, GivenModel, as_model
from coevolve_torch.questions.forecasting.distributions import check_level, interval_held, interval_levels
from coevolve_torch.questions.forecasting.growth.prospects import post_prospects
from coevolve_torch.questions.forecasting.levels import is_calibrated
from coevolve_torch.questions.forecasting.measures import in_words
from coevolve_torch.questions.forecasting.outlook import Belief, Forecaster, Outlook, check_horizon, check_runs
from coevolve_torch.questions.forecasting.scenario import Scenario
from coevolve_torch.questions.forecasting.support import outside_feeds, scenario_support
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.budget import within
from coevolve_torch.support.errors import warn
from coevolve_torch.support.messages import Setting, joined
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.clock import Duration, duration_text, in_time_units
from coevolve_torch.trace.trace import Trace

_FINE_ERROR = 0.5  # below which a change is shown to two decimals
_UNTESTED = (
    "The scenario's effect is the model's own account. A module has no share of exposure to set beside the data's, so "
    "read it beside the test of influence."
)


@dataclass(frozen=True)
class Forecast:
    """`users` has each user's mean and interval for every measure, and `totals` the same for everyone together.

    With a scenario, the columns named `change` are its mean less the unchanged future's, with their Monte Carlo
    standard error. `feed_change` is the part that passes through feeds, where the model can tell, and `support` sets
    the model's share of exposure beside the one that `influence` finds. `capped` runs stopped before the horizon, so
    their counts are too low. `notes` say how far to trust it all.

    `posts` has each post's further retweets in the unchanged future, or is None if the trace has no posts.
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
    posts: pl.DataFrame | None = None

    def metrics(self) -> dict[str, Any]:
        """Its part of metrics.json."""
        return {
            "horizon": self.horizon,
            "runs": self.runs,
            "level": self.level,
            "capped": self.capped,
            "calibrated": self.calibrated,
            "totals": {row.pop("measure"): row for row in self.totals.to_dicts()},
            "notes": list(self.notes),
            "support": None if self.support is None else self.support.to_dicts(),
        }

    def __repr__(self) -> str:
        title = f"Forecast of {self.horizon_text}, from {self.runs:,} simulated futures"
        totals = [self._sentence(total) for total in self.totals.to_dicts()]
        return joined("\n  ", [title, *totals, *self.notes])

    def _sentence(self, total: dict[str, Any]) -> str:
        interval = f"{self.level:.0%} interval {total['low']:,.0f} to {total['high']:,.0f}"
        expected = f"{in_words(total['measure']).capitalize()}: {total['mean']:,.1f} expected ({interval})."
        if "change" not in total:
            return expected
        return f"{expected} The scenario changes that by {change_text(total)}."


def change_text(total: dict[str, Any]) -> str:
    """A total's change with its standard error, and its part through feeds if that is not all of it."""
    digits = 1 if total["change_se"] >= _FINE_ERROR else 2
    change = f"{total['change']:+,.{digits}f}"
    text = f"{change} (standard error {total['change_se']:,.{digits}f})"
    in_feeds = f"{total.get('feed_change', total['change']):+,.{digits}f}"
    return text if in_feeds == change else f"{text}, of which {in_feeds} through feeds"


def forecast(
    model: GivenModel,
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
    memory: int | str | None = None,
) -> Forecast:
    """Continue the trace many times from the end of its window, and count what comes.

    Args:
        model: A model with rates, or a fit's result.
        trace: The events, from `read_trace`.
        horizon: How far ahead: "7d", a timedelta, or a number of time units.
        runs: How many futures to simulate.
        level: Of the intervals.
        scenario: A `Scenario` to compare with the unchanged future.
        max_events: Where a run stops; by default at 20 times what the trace's own pace would give, or with a
            module 4 times.
        newcomers: With a model of joins, how many new users may arrive, or a list of those who do.
        seed: Fixes all that is random.
        progress: Called after each run.
        calibrate: Correct it by how the model did earlier in the trace. "auto" does for a fitted model, and not for
            weights that you gave. Without it, this is the plain simulation of the model.
        memory: A budget such as "1GB", within which it takes a few sources and runs at a time, with the same counts.

    Returns:
        A forecast. Its `totals` and `users` have the mean and interval of new followers, retweets of one's posts,
            and tweets, and its `notes` say how far to trust them. Where the trace has posts, `posts` has the
            mean, median and interval of each one's further retweets.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.forecast(model, trace, "2d", runs=50))
    """
    model = as_model(model, FUTURES, "forecast")
    check_level(level)
    check_runs(runs, seed, max_events)
    trace = model.align(trace)
    calibrated = is_calibrated(model, calibrate)
    length = in_time_units("horizon", horizon, trace.unit, trace.second)
    if max_events is None:
        check_horizon(model, trace, length)
    all_runs = runs if scenario is None else 2 * runs
    with within(memory), Progress("Forecasting", all_runs, " runs", progress) as running:
        forecaster = Forecaster(model, trace, length, runs, scenario, max_events, newcomers, seed, running)
        outlook = forecaster.outlook(calibrated)

    notes = [*_stopped_early(outlook), *_track_record(outlook, trace, level), *outlook.notes]
    users, totals = _tables(outlook, trace, level)
    support = None
    if scenario is not None and not model.can(TERMS):
        notes.append(_UNTESTED)
    elif scenario is not None:
        with within(memory):
            support, verdicts = scenario_support(model, trace)
        notes += [*verdicts, *outside_feeds(totals)]
    prospects = post_prospects(trace, outlook, length, level, calibrated, seed)
    if model.fitted or calibrate != "auto":  # given weights are taken at their word
        notes += prospects.notes
    return Forecast(
        users=users,
        totals=totals,
        horizon=length,
        runs=runs,
        level=level,
        capped=outlook.capped,
        calibrated=calibrated,
        notes=tuple(notes),
        support=support,
        horizon_text=duration_text(trace, length),
        posts=prospects.table,
    )


def _tables(outlook: Outlook, trace: Trace, level: float) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The table with a row for each user, and the one with a row for each measure's total."""
    user_columns = [trace.ids.rename("user")]
    total_rows = []
    for measure, belief in outlook.beliefs.items():
        summary = _summary(belief, level)
        user_columns += [column[:-1].rename(f"{measure}_{column.name}") for column in summary]
        total_rows.append(summary[-1:].select(pl.lit(measure).alias("measure"), pl.all()))
    return pl.DataFrame(user_columns), pl.concat(total_rows)


def _summary(belief: Belief, level: float) -> pl.DataFrame:
    """A row for each user, and a last one for the total."""
    columns: dict[str, Array | None] = {}
    for prefix, future in zip(("", "scenario_"), belief.futures, strict=False):
        low, high = future.quantiles(interval_levels(level))
        columns |= {f"{prefix}mean": future.mean, f"{prefix}low": low, f"{prefix}high": high}
    if len(belief.futures) == 2:
        unchanged, changed = belief.futures
        columns |= {"change": changed.mean - unchanged.mean, "change_se": belief.change_se}
    if belief.feed_change is not None:
        columns["feed_change"] = belief.feed_change
    return pl.DataFrame(columns)


def _stopped_early(outlook: Outlook) -> list[str]:
    """A warning, if any runs did."""
    if not outlook.capped:
        return []
    warning = warn(
        f"{outlook.capped:,} runs stopped early (an explosion, or no newcomers left), so these counts are too low. ",
        "Shorten the horizon, or raise ",
        Setting("forecast.max_events"),
        " or ",
        Setting("simulation.newcomers"),
        ".",
    )
    return [warning]


def _track_record(outlook: Outlook, trace: Trace, level: float) -> list[str]:
    """A note on how such forecasts did in the periods that calibrated this one, if anything came in them."""
    ratios = []
    held = 0
    periods = 0
    for measure, belief in outlook.beliefs.items():
        if belief.record is None:
            continue
        past = belief.record.hindsight(level)
        if past.truth.any():
            ratios.append(f"{past.mean.sum() / past.truth.sum():.2f} times the {in_words(measure)}")
            held += interval_held(past.truth, past.low, past.high).sum()
            periods = len(past.truth)
    if not ratios:
        return []
    return [
        f"On this trace's last {periods} periods of {duration_text(trace, outlook.period)}, such forecasts came to "
        f"{', '.join(ratios)}, and their {level:.0%} intervals held {held} of {periods * len(ratios)} totals. The "
        "weights may have seen those periods; a backtest fits them anew."
    ]
