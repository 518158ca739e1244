"""`backtest`: forecasts from earlier cuts of a trace, against what happened next."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, Unpack

import numpy as np
import polars as pl

from coevolve_torch.fitting.fit import FitKeywords, Wanted, fit
from coevolve_torch.models.interface import FUTURES, EventModel, unwrapped
from coevolve_torch.models.loading import check_ability
from coevolve_torch.questions.forecasting.distributions import check_level
from coevolve_torch.questions.forecasting.growth.prospects import post_prospects
from coevolve_torch.questions.forecasting.growth.scoring import GROWTH, growth_sentence, pooled_growth, scored_growth
from coevolve_torch.questions.forecasting.kept_cuts import Cut, KeptCuts
from coevolve_torch.questions.forecasting.levels import is_calibrated, until
from coevolve_torch.questions.forecasting.measures import MEASURES, in_words
from coevolve_torch.questions.forecasting.outlook import Forecaster, check_runs
from coevolve_torch.questions.forecasting.scoring import pooled, scored
from coevolve_torch.questions.structure.timelines import Timelines
from coevolve_torch.support.arguments import listed, plain
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.budget import within
from coevolve_torch.support.errors import CoevolveError, check_number, warn
from coevolve_torch.support.limits import MOST_CUTS, check_at_most
from coevolve_torch.support.messages import Message, Setting, joined
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.clock import Duration, duration_text, in_time_units, instant_text
from coevolve_torch.trace.trace import Trace, check_trace

_FIRST_CUT = 0.5  # a share of the observed time: an earlier cut has too little to fit on
_LAST_CUT = 0.95  # leaves room for two default horizons
_HORIZONS_IN_TRACE = 40  # by default: short enough that ten cuts do not overlap
_ROUNDING = 1e-9  # of a share, so that a horizon may end exactly with the trace
_CHECK_THE_WINDOW = Message("Check ", Setting("data.start"), " and ", Setting("data.end"), ".")


class Held(NamedTuple):
    """Of so many `intervals`, so many `held` the total that came."""

    held: int
    intervals: int


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """`table` has a row for each cut, measure and method, and `summary` pools the cuts.

    The methods are "coevolve", "naive" (the mean of the last four periods) and "last_period". `mean`, `low` and `high`
    forecast the total, whose `truth` came. Columns named `user_` score each user's own count. `horizon` is in the
    rates' time unit.

    Where the trace has posts, the measure "growth" scores the further retweets of each one that was active, for
    "coevolve" and a "regression". Its `error` is the mean square of log(1 + median) - log(1 + truth) over so many
    `posts`. `post_coverage` is the share whose interval held, and `large_coverage` that among the largest tenth.
    """

    table: pl.DataFrame
    summary: pl.DataFrame
    horizon: float
    level: float
    notes: tuple[str, ...]
    title: str

    def sentences(self) -> list[str]:
        """What it found for each measure."""
        return [self._sentence(measure) for measure in self.summary["measure"].unique(maintain_order=True)]

    def metrics(self) -> dict[str, Any]:
        """Its part of metrics.json. `summary` is the `title` and the `sentences` in one list."""
        scores: dict[str, Any] = {}
        for row in self.summary.to_dicts():
            measure = row["measure"]
            method = row["method"]
            scores.setdefault(measure, {})[method] = row
        sentences = self.sentences()
        return {
            "horizon": self.horizon,
            "level": self.level,
            **scores,
            "summary": [self.title, *sentences],
            "title": self.title,
            "sentences": sentences,
            **intervals_held(self.table)._asdict(),
        }

    def __repr__(self) -> str:
        return joined("\n  ", [self.title, *self.sentences(), *self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>{self.summary._repr_html_()}"

    def _sentence(self, measure: str) -> str:
        if measure == GROWTH:
            rows = self.summary.filter(measure=measure).to_dicts()
            return growth_sentence({row["method"]: row for row in rows}, self.level)
        ours = self.summary.filter(measure=measure, method="coevolve").row(0, named=True)
        naive = self.summary.filter(measure=measure, method="naive").row(0, named=True)
        held, intervals = intervals_held(self.table.filter(measure=measure))
        totals = "none came" if ours["ratio"] is None else f"the forecasts were {ours['ratio']:.2f} times what came"
        return (
            f"{in_words(measure).capitalize()}: {totals}, and {held} of {intervals} totals fell within their "
            f"{self.level:.0%} intervals. A total was off by {ours['error']:,.1f} on average, and a user's own count "
            f"typically by {ours['user_rmse']:.3g}; the naive forecast was off by {naive['error']:,.1f} and "
            f"{naive['user_rmse']:.3g}."
        )


def intervals_held(table: pl.DataFrame) -> Held:
    """Among the model's own forecasts of totals in these rows of a backtest's table."""
    covered = table.filter(method="coevolve")["covered"].drop_nulls()
    return Held(int(covered.sum()), len(covered))


def backtest(
    trace: Trace,
    model: Wanted = "rich",
    *,
    horizon: Duration | None = None,
    cuts: int | float | Sequence[float] | Array = 10,
    runs: int = 200,
    level: float = 0.9,
    calibrate: bool | str = "auto",
    seed: int = 0,
    progress: Callable[[], Any] | None = None,
    **options: Unpack[FitKeywords],
) -> Backtest:
    """At each cut, fit on what came before, forecast, and score that against what happened.

    Args:
        trace: The events, from `read_trace`.
        model: What `fit` takes, or a model or a fit's result, which is used as it is.
        horizon: How far each forecast looks; by default 1/40 of the observed time.
        cuts: A share of that time or several, or a whole number: how many to spread from 50% to 95%.
        runs: How many futures each forecast simulates.
        level: Of the intervals.
        calibrate: As in `forecast`.
        seed: Fixes all that is random.
        progress: Called after each cut.
        **options: Further arguments of `fit`. A `checkpoint` keeps the finished cuts, and is resumed from if it exists.
            Its `memory` also bounds the forecasts.

    Returns:
        A `Backtest`, with two simple methods scored beside the model, and a regression for the growth of posts.

    Examples:
        >>> print(ct.backtest(ct.datasets.example(), horizon="2d", cuts=[0.9], runs=20))
    """
    model = unwrapped(model)
    check_ability(model, FUTURES, "forecast")
    check_trace(trace)
    check_level(level)
    check_runs(runs, seed)
    if isinstance(model, EventModel):
        trace = model.align(trace)
    length = _horizon_length(trace, horizon)
    times, notes = _cut_times(trace, length, cuts)

    posts = None if trace.post is None else Timelines(trace)
    kept = KeptCuts(options.pop("checkpoint", None), trace, model, {**options, "seed": seed})

    def make(time: float) -> Cut:
        past = until(trace, time)
        trained = model if isinstance(model, EventModel) else fit(past, model, seed=seed, **options).model
        calibrated = is_calibrated(trained, calibrate)
        outlook = Forecaster(trained, past, length, runs, seed=seed).outlook(calibrated)
        made = Cut([], [], outlook.capped)
        cut = {"cut": float(past.span[1]), "cut_text": instant_text(trace, past.span[1])}
        for measure, belief in outlook.beliefs.items():
            if len(trace.events_of(MEASURES[measure].kind)):
                made.rows.extend(cut | row for row in scored(trace, measure, time, length, belief.futures[0], level))
        prospects = post_prospects(past, outlook, length, level, calibrated, seed).table
        if posts is not None and prospects is not None:
            made.growth.extend(cut | row for row in scored_growth(posts, time, length, prospects))
        return made

    done = []
    with within(options.get("memory")), Progress("Backtesting", len(times), " cuts", progress) as running:
        for time in times:
            done.append(kept.cut([time, length, runs, level, calibrate], partial(make, time)))
            running.advance()
    rows = [row for cut in done for row in cut.rows]
    growth = [row for cut in done for row in cut.growth]
    capped = sum(cut.capped for cut in done)
    if not rows:
        raise CoevolveError("The window has no posts or follows to forecast. ", _CHECK_THE_WINDOW)

    if isinstance(model, EventModel) and model.fitted:
        notes.append(warn("The model was not fitted anew at each cut, so it may have seen what it forecasts."))
    if capped:
        notes.append(warn(f"{capped:,} runs stopped early, so some forecasts are too low."))
    if kept.taken_up:
        notes.append(f"Resumed with {kept.taken_up} of the {len(times)} cuts from the checkpoint.")
    table = pl.DataFrame(rows, schema_overrides={"user_coverage": pl.Float64})
    summary = pooled(table)
    if growth:
        of_posts = pl.DataFrame(growth, infer_schema_length=None)
        table = pl.concat([table, of_posts], how="diagonal")
        summary = pl.concat([summary, pooled_growth(of_posts)], how="diagonal")
    title = f"Backtest of {len(times)} forecasts, each of {duration_text(trace, length)}"
    return Backtest(table, summary, length, level, tuple(notes), title)


def _horizon_length(trace: Trace, horizon: Duration | None) -> float:
    if trace.observed <= 0:
        raise CoevolveError("The window has no length, so there is nothing to backtest. ", _CHECK_THE_WINDOW)
    if horizon is None:
        horizon = trace.observed / _HORIZONS_IN_TRACE
    return in_time_units("horizon", horizon, trace.unit, trace.second)


def _cut_times(trace: Trace, length: float, cuts: Any) -> tuple[Array, list[str]]:
    """The times of the cuts whose whole horizon was observed, and a note if any were left out."""
    latest = 1 - length / trace.observed
    if latest < _FIRST_CUT - _ROUNDING:
        raise CoevolveError(
            f"A horizon of {duration_text(trace, length)} is more than half of the "
            f"{duration_text(trace, trace.observed)} observed. Shorten it."
        )
    times = trace.after_observing(_cut_shares(cuts, latest) * trace.observed)
    is_whole = trace.observed_between(times, times + length) > length * (1 - 1e-6)
    if not is_whole.any():
        raise CoevolveError("Every cut's horizon runs into a gap. Shorten the horizon, or name other cuts.")
    notes = []
    if not is_whole.all():
        notes.append(f"{(~is_whole).sum()} cuts were left out, as their horizon runs into a gap.")
    return times[is_whole], notes


def _cut_shares(cuts: Any, latest: float) -> Array:
    """Sorted shares of the observed time, up to `latest`. A whole number says how many."""
    cuts = plain(cuts)
    if isinstance(cuts, Integral | str):
        check_number("cuts", cuts, whole=True, also="a list of shares of the window")
        check_at_most("cuts", cuts, MOST_CUTS)
        return np.unique(np.linspace(min(_LAST_CUT, latest), _FIRST_CUT, int(cuts)))
    given = listed(cuts)
    for cut in given:
        check_number("A cut", cut)
    shares = np.unique(np.array(given, float))
    if not len(shares) or shares[-1] > latest + _ROUNDING:
        raise CoevolveError(f"Cuts are shares of the window that leave room for the horizon: up to {latest:.3g}.")
    return shares
