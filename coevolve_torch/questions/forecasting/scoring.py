"""Scoring a forecast against what came, beside simple methods that know only the last few periods."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.questions.forecasting.distributions import (
    Distribution,
    NegativeBinomial,
    interval_held,
    interval_levels,
)
from coevolve_torch.questions.forecasting.levels import Periods, past_periods
from coevolve_torch.questions.forecasting.measures import MEASURES, observed_counts
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.trace import Trace

BASELINES = {"naive": 4, "last_period": 1}  # how many periods each takes the mean of
_LONGEST_MEMORY = 200  # periods from which a baseline learns its spread; bounds the work for a tiny horizon
_CRPS_LEVELS = (np.arange(20) + 0.5) / 20  # more quantiles are more exact, and each costs a pass over the users


class _Baseline(NamedTuple):
    """Users' counts are Poisson. The total is spread as truth over forecast was, in the method's earlier periods."""

    mean: Array
    ratios: Array

    @classmethod
    def of(cls, trace: Trace, measure: str, periods: Periods, memory: int) -> "_Baseline":
        """The mean of the last `memory` periods."""
        latest = [observed_counts(trace, measure, start, start + periods.length) for start in periods.starts[-memory:]]
        mean = np.mean(latest, axis=0) if latest else np.zeros(len(trace.ids) + 1)
        totals = periods.counts(trace.time[trace.events_of(MEASURES[measure].kind)])
        forecasts = np.array([totals[period - memory : period].mean() for period in range(memory, len(totals))])
        usable = forecasts > 0
        return cls(mean, totals[memory:][usable] / forecasts[usable])

    def quantiles(self, levels: Array) -> Array:
        """Shape (levels, users + 1)."""
        quantiles = NegativeBinomial(self.mean, self.mean).quantiles(levels).astype(np.float64)
        if len(self.ratios) > 1:
            quantiles[:, -1] = self.mean[-1] * np.quantile(self.ratios, levels)
        return quantiles


def scored(
    trace: Trace, measure: str, cut: float, horizon: float, ours: Distribution, level: float
) -> Iterator[dict[str, Any]]:
    """A row for our forecast from this cut, and one for each baseline's."""
    truth = observed_counts(trace, measure, cut, cut + horizon)
    periods = past_periods(trace, horizon, _LONGEST_MEMORY, cut)
    methods: dict[str, Distribution | _Baseline] = {"coevolve": ours}
    for name, memory in BASELINES.items():
        methods[name] = _Baseline.of(trace, measure, periods, memory)
    is_active = methods["naive"].mean[:-1] > 0  # idle users' zeros would make any interval look good
    for name, future in methods.items():
        yield {"measure": measure, "method": name, **_scores(future, truth, level, is_active)}


def _scores(future: Distribution | _Baseline, truth: Array, level: float, is_active: Array) -> dict[str, Any]:
    """Of the total, which is the last count, and then of the users' own."""
    quantiles = future.quantiles(np.concatenate([interval_levels(level), _CRPS_LEVELS]))
    low, high = quantiles[:2].astype(np.float64)
    held = interval_held(truth, low, high)
    bias = future.mean - truth
    overshoot = quantiles[2:] - truth
    pinball_loss = ((overshoot > 0) - _CRPS_LEVELS[:, None]) * overshoot
    crps = 2 * pinball_loss.mean(0)
    outside = max(low[-1] - truth[-1], truth[-1] - high[-1], 0)
    return {
        "truth": int(truth[-1]),
        "mean": float(future.mean[-1]),
        "low": float(low[-1]),
        "high": float(high[-1]),
        "bias": float(bias[-1]),
        "error": float(abs(bias[-1])),
        "crps": float(crps[-1]),
        "covered": bool(held[-1]),
        "interval_score": float(high[-1] - low[-1] + 2 / (1 - level) * outside),
        "user_bias": float(np.mean(bias[:-1])),
        "user_rmse": float(np.sqrt(np.mean(bias[:-1] ** 2))),
        "user_crps": float(crps[:-1].mean()),
        "user_coverage": float(held[:-1][is_active].mean()) if is_active.any() else None,
    }


def pooled(table: pl.DataFrame) -> pl.DataFrame:
    """The scores of all cuts together, for each measure and method."""
    truth = pl.col("truth").sum()
    return table.group_by("measure", "method", maintain_order=True).agg(
        pl.len().alias("cuts"),
        pl.when(truth > 0).then(pl.col("mean").sum() / truth).alias("ratio"),
        pl.col("bias", "error", "crps").mean(),
        pl.col("covered").mean().alias("coverage"),
        pl.col("interval_score", "^user_.*$").mean(),
    )
