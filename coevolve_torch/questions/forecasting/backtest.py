"""`backtest`: forecasts from earlier cuts of a trace, against what happened next."""

import html
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
import polars as pl

from coevolve_torch.fitting.fit import FitKeywords, fit
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.interface import check_rates
from coevolve_torch.questions.forecasting.distributions import Distribution, NegativeBinomial, interval_levels
from coevolve_torch.questions.forecasting.forecast import check_level
from coevolve_torch.questions.forecasting.levels import is_calibrated, past_periods, until
from coevolve_torch.questions.forecasting.measures import MEASURES, observed_counts
from coevolve_torch.questions.forecasting.outlook import Forecaster
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.trace.clock import Duration, duration_text, in_time_units, instant_text
from coevolve_torch.trace.trace import Trace, check_trace

BASELINES = {"naive": 4, "last_period": 1}  # how many periods each takes the mean of
_GRID = (np.arange(20) + 0.5) / 20  # the quantiles that the CRPS is computed from
_FIRST, _LAST, _PERIODS, _LONGEST_MEMORY = 0.5, 0.95, 40, 200


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """`table` has a row for each cut, measure and method, and `summary` pools the cuts.

    The methods are "coevolve", "naive" (the mean of the last four periods) and "last_period". `mean`, `low` and `high`
    forecast the total, whose `truth` came. Columns named `user_` score each user's own count. `horizon` is in the
    rates' time unit.
    """

    table: pl.DataFrame
    summary: pl.DataFrame
    horizon: float
    level: float
    notes: tuple[str, ...]
    title: str

    def sentences(self) -> list[str]:
        lines = []
        for (measure,), rows in self.summary.group_by("measure", maintain_order=True):
            ours, naive = (
                rows.row(by_predicate=pl.col("method") == name, named=True) for name in ("coevolve", "naive")
            )
            totals = "none came" if ours["ratio"] is None else f"totals were {ours['ratio']:.2f} times the truth"
            lines.append(
                f"{measure.replace('_', ' ').capitalize()}: {totals}, and the {self.level:.0%} intervals held "
                f"{round(ours['coverage'] * ours['cuts'])} of {ours['cuts']}. The mean error was {ours['error']:,.1f}, "
                f"against the naive forecast's {naive['error']:,.1f}; per user, {ours['user_rmse']:.3g} against "
                f"{naive['user_rmse']:.3g}."
            )
        return lines

    def metrics(self) -> dict[str, Any]:
        scores: dict[str, Any] = {}
        for row in self.summary.to_dicts():
            scores.setdefault(row.pop("measure"), {})[row["method"]] = {k: v for k, v in row.items() if k != "method"}
        return {"horizon": self.horizon, "level": self.level, **scores, "summary": [self.title, *self.sentences()]}

    def __repr__(self) -> str:
        return "\n  ".join([self.title, *self.sentences(), *self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>{self.summary._repr_html_()}"


def backtest(
    trace: Trace,
    model: str | Sequence[Term] | Model = "rich",
    *,
    horizon: Duration | None = None,
    cuts: int | Sequence[float] = 10,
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
        model: What `fit` takes, or a `Model`, which is used as it is.
        horizon: How far each forecast looks; by default 1/40 of the observed time.
        cuts: Shares of that time, or how many to spread from 50% to 95%.
        runs: How many futures each forecast simulates.
        level: Of the intervals.
        calibrate: As in `forecast`.
        seed: Fixes all that is random.
        progress: Called after each cut.
        **options: Further arguments of `fit`.

    Returns:
        A `Backtest`, with two simple methods scored beside the model.

    Examples:
        >>> print(ct.backtest(ct.datasets.example(), horizon="2d", cuts=[0.9], runs=20))
    """
    check_rates(model, "forecast")
    check_trace(trace)
    check_level(level)
    if options.get("checkpoint") is not None:
        raise CoevolveError("A backtest makes several fits, which cannot share a checkpoint. Leave it out.")
    trace = model.align(trace) if isinstance(model, Model) else trace
    if trace.observed <= 0:
        raise CoevolveError("The window has no length, so there is nothing to backtest. Check data.start and data.end.")
    given = trace.observed / _PERIODS if horizon is None else horizon
    length = in_time_units("horizon", given, trace.unit, trace.second)
    times, notes = _cut_times(trace, length, cuts)
    rows, capped = [], 0
    for time in times:
        past = until(trace, time)
        trained = model if isinstance(model, Model) else fit(past, model, seed=seed, **options).model
        forecaster = Forecaster(trained, past, length, runs, seed=seed)
        outlook = forecaster.calibrated() if is_calibrated(trained, calibrate) else forecaster.plain()
        capped += outlook.capped
        cut = {"cut": float(past.span[1]), "cut_text": instant_text(trace, past.span[1])}
        for name, belief in outlook.beliefs.items():
            if len(trace.events_of(MEASURES[name][0])):
                rows += [cut | row for row in _scored(trace, name, time, length, belief.futures[0], level)]
        if progress is not None:
            progress()
    if not rows:
        raise CoevolveError("The window has no posts or follows to forecast. Check data.start and data.end.")
    if isinstance(model, Model) and model.fitted:
        notes.append("The model was not fitted anew at each cut, so it may have seen what it forecasts.")
    notes += [f"{capped:,} runs stopped early, so some forecasts are too low."] * bool(capped)
    table = pl.DataFrame(rows, schema_overrides={"user_coverage": pl.Float64})
    title = f"Backtest of {len(times)} forecasts, each of {duration_text(trace, length)}"
    return Backtest(table, _pooled(table), length, level, tuple(notes), title)


def _cut_times(trace: Trace, length: float, cuts: int | Sequence[float]) -> tuple[Array, list[str]]:
    last = 1 - length / trace.observed
    if last < 0.5 - 1e-9:
        raise CoevolveError(
            f"A horizon of {duration_text(trace, length)} is more than half of the "
            f"{duration_text(trace, trace.observed)} observed. Shorten it."
        )
    if isinstance(cuts, Sequence | np.ndarray) and not isinstance(cuts, str):
        for cut in cuts:
            check_number("A cut", cut)
        if not len(shares := np.unique(np.array(cuts, float))) or shares[-1] > last + 1e-9:
            raise CoevolveError(f"Cuts are shares of the window that leave room for the horizon: up to {last:.3g}.")
    else:
        check_number("cuts", cuts, whole=True, also="a list of shares of the window")
        shares = np.unique(np.linspace(min(_LAST, last), _FIRST, cuts))
    times = trace.after_observing(shares * trace.observed)
    whole = trace.observed_between(times, times + length) > length * (1 - 1e-6)
    if not whole.any():
        raise CoevolveError("Every cut's horizon runs into a gap. Shorten the horizon, or name other cuts.")
    return times[whole], [f"{(~whole).sum()} cuts were left out, as their horizon runs into a gap."] * (not whole.all())


class _Baseline(NamedTuple):
    """Users' counts are Poisson. The total is spread as truth over forecast was, in the method's earlier periods."""

    mean: Array
    ratios: Array

    def quantiles(self, levels: Array) -> Array:
        found = NegativeBinomial(self.mean, self.mean).quantiles(levels).astype(np.float64)
        if len(self.ratios) > 1:
            found[:, -1] = self.mean[-1] * np.quantile(self.ratios, levels)
        return found


def _baselines(trace: Trace, measure: str, time: float, length: float) -> dict[str, _Baseline]:
    starts, found = past_periods(trace, length, _LONGEST_MEMORY, time), {}
    times = trace.time[trace.events_of(MEASURES[measure][0])]
    totals = np.searchsorted(times, starts + length, "right") - np.searchsorted(times, starts, "right")
    for name, count in BASELINES.items():
        counts = [observed_counts(trace, measure, start, start + length) for start in starts[-count:]]
        earlier = np.array([totals[at - count : at].mean() for at in range(count, len(totals))])
        mean = np.mean(counts, axis=0) if counts else np.zeros(len(trace.ids) + 1)
        found[name] = _Baseline(mean, totals[count:][earlier > 0] / earlier[earlier > 0])
    return found


def _scored(
    trace: Trace, measure: str, time: float, length: float, ours: Distribution, level: float
) -> Iterator[dict[str, Any]]:
    truth, baselines = observed_counts(trace, measure, time, time + length), _baselines(trace, measure, time, length)
    recent = baselines["naive"].mean[:-1] > 0  # idle users' zeros would make any interval look good
    methods: dict[str, Distribution | _Baseline] = {"coevolve": ours, **baselines}
    for method, future in methods.items():
        quantiles = future.quantiles(np.concatenate([interval_levels(level), _GRID]))
        (low, high), miss = quantiles[:2].astype(np.float64), quantiles[2:] - truth
        crps, held = 2 * (((miss > 0) - _GRID[:, None]) * miss).mean(0), (low <= truth) & (truth <= high)
        outside = max(low[-1] - truth[-1], truth[-1] - high[-1], 0)
        yield {
            "measure": measure,
            "method": method,
            "truth": int(truth[-1]),
            "mean": float(future.mean[-1]),
            "low": float(low[-1]),
            "high": float(high[-1]),
            "bias": float(future.mean[-1] - truth[-1]),
            "error": float(abs(future.mean[-1] - truth[-1])),
            "crps": float(crps[-1]),
            "covered": bool(held[-1]),
            "interval_score": float(high[-1] - low[-1] + 2 / (1 - level) * outside),
            "user_bias": float(np.mean((future.mean - truth)[:-1])),
            "user_rmse": float(np.sqrt(np.mean((future.mean - truth)[:-1] ** 2))),
            "user_crps": float(crps[:-1].mean()),
            "user_coverage": float(held[:-1][recent].mean()) if recent.any() else None,
        }


def _pooled(table: pl.DataFrame) -> pl.DataFrame:
    truth = pl.col("truth").sum()
    return table.group_by("measure", "method", maintain_order=True).agg(
        pl.len().alias("cuts"),
        pl.when(truth > 0).then(pl.col("mean").sum() / truth).alias("ratio"),
        pl.col("bias", "error", "crps").mean(),
        pl.col("covered").mean().alias("coverage"),
        pl.col("interval_score", "^user_.*$").mean(),
    )
