"""Where the effect is: by lag, by the number of followees who spoke, and by groups of events."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
import scipy.optimize
from scipy.special import expit, log_expit

from coevolve_torch.questions.influence.clusters import Clusters, interval
from coevolve_torch.questions.influence.exposures import AFTER, BEFORE, VOICES, Exposures
from coevolve_torch.questions.influence.mirror import FEWEST_EVENTS
from coevolve_torch.questions.influence.share import refit_share
from coevolve_torch.support.arrays import Array, pair_key
from coevolve_torch.trace.clock import instant_text
from coevolve_torch.trace.trace import Trace

_BOUNDS = {"low": pl.Float64, "high": pl.Float64}
LAGS = {"side": pl.String, "lag": pl.Float64, "ratio": pl.Float64, **_BOUNDS}
GROUPS = {"by": pl.String, "group": pl.String, "events": pl.Int64, "usable": pl.Float64, "share": pl.Float64, **_BOUNDS}
VOICE_ROWS = {"voices": pl.Int64, "events": pl.Int64, "ratio": pl.Float64, **_BOUNDS, "if_additive": pl.Float64}
MAX_LEVELS, _PERIODS, _QUANTILES = 12, 4, 4
BY_SIZE, BY_TIME = FIXED_GROUPINGS = ("source's followers", "time")
Grouping = tuple[str, Array, list[str]]  # its name, each event's group, and the groups' labels


def by_lag(seen: Exposures, half_lives: Array, clusters: Clusters) -> pl.DataFrame:
    """Near retweets over those expected. The difference of two neighbouring kernels is a smooth band around a lag."""
    rows = []
    for scale in range(len(half_lives) - 1):
        near, expected = (
            np.maximum(sums[:, :, scale] - sums[:, :, scale + 1], 0).astype(np.float64)
            for sums in (seen.near, seen.expected)
        )
        weight = 1 / (1 + expected.sum(1))  # so that a few busy pairs do not make the picture
        expected *= seen.pace_at(scale)
        if np.count_nonzero(near.sum(1) > 0.1) < FEWEST_EVENTS / 2 or (weight @ expected).min() < 0.1:
            continue
        for side, name in ((BEFORE, "before"), (AFTER, "after")):
            total = weight @ expected[:, side]
            ratio = weight @ near[:, side] / total
            # Where nothing was seen the residuals are all 0, so allow for one retweet more.
            variance = clusters.variance(weight * (near[:, side] - ratio * expected[:, side])) + 0.25**2
            low, high = interval(ratio, variance / total**2)
            rows.append((name, half_lives[scale], ratio, max(low, 0), high))
    return pl.DataFrame(rows, LAGS, orient="row").sort("side", "lag", descending=[True, False])


def by_voices(seen: Exposures, within: float, whole: Array, clusters: Clusters) -> pl.DataFrame:
    """How many times likelier an event is when 1, 2, or more followees have just spoken, than when none has.

    An event with b voices before it and a after is likelier than its mirror image by ratio(b) / ratio(a).
    """
    voices = (seen.voices <= within).sum(2)
    levels = np.arange(1, VOICES + 1)
    design = whole[:, None] * ((voices[:, BEFORE, None] == levels) * 1.0 - (voices[:, AFTER, None] == levels))
    used, ridge = design[design.any(1)], 0.1

    def loss(logs: Array) -> tuple[float, Array]:
        return ridge * logs @ logs / 2 - log_expit(used @ logs).sum(), ridge * logs - expit(-used @ logs) @ used

    logs = scipy.optimize.minimize(loss, np.zeros(VOICES), jac=True, method="L-BFGS-B").x
    missed, ratio = expit(-design @ logs), np.exp(logs)
    information = (design * (missed * (1 - missed))[:, None]).T @ design + ridge * np.eye(VOICES)
    covariance = np.linalg.inv(information)
    # With few events the clustered variance can be far too small; the information's is the floor.
    spread = np.maximum(clusters.variance(missed[:, None] * design @ covariance), np.diag(covariance))
    events = (voices[:, BEFORE, None] == levels).sum(0)
    columns = (levels, events, ratio, *np.exp(interval(logs, spread)), 1 + levels * (ratio[0] - 1))
    enough = np.cumprod(np.abs(design).sum(0) >= FEWEST_EVENTS / 2) > 0
    return pl.DataFrame([column[enough] for column in columns], VOICE_ROWS, orient="col")


def by_groups(
    trace: Trace, events: Array, seen: Exposures, exposure: Array, whole: Array, columns: Sequence[str]
) -> pl.DataFrame:
    rows, place = [], np.searchsorted(events, seen.event)
    for name, group, labels in _groupings(trace, events, columns):
        sizes, of_usable = np.bincount(group, minlength=len(labels)), group[place]
        for index in np.flatnonzero(sizes):
            members, size = np.flatnonzero(of_usable == index), int(sizes[index])
            estimate: tuple[float | None, ...] = (None, None, None)
            if np.count_nonzero(whole[members]) >= 2 * FEWEST_EVENTS:
                chance, error = refit_share(exposure[:, members], whole[members])
                share = chance.sum() / size
                ends = interval(share, Clusters(trace, seen.event[members]).variance(error) / size**2)
                estimate = (share, *np.clip(ends, 0, len(members) / size))
            rows.append((name, labels[index], size, len(members) / size, *estimate))
    return pl.DataFrame(rows, GROUPS, orient="row")


def _groupings(trace: Trace, events: Array, columns: Sequence[str]) -> Iterator[Grouping]:
    spells, source, ordinal = trace.spells, trace.source[events], trace.ordinal[events]
    asked = pair_key(source, ordinal)
    opened, closed = (np.sort(pair_key(spells.source, ordinals)) for ordinals in (spells.opened, spells.closed))
    yield (
        BY_SIZE,
        *_quantile_groups(np.searchsorted(opened, asked, "right") - np.searchsorted(closed, asked)),
    )
    for name in columns:
        cells = _cells_of_users(trace, events, name)
        if cells.dtype.is_numeric() and cells.n_unique() > MAX_LEVELS:
            yield name, *_quantile_groups(cells.cast(pl.Float64).to_numpy())
        else:
            yield name, *_level_groups(cells)
    period = ((trace.time[events] - trace.bounds[0]) / trace.duration * _PERIODS).astype(int).clip(0, _PERIODS - 1)
    starts = (trace.span[0] + (trace.span[1] - trace.span[0]) * index / _PERIODS for index in range(_PERIODS))
    yield BY_TIME, period, [f"from {instant_text(trace, start)}" for start in starts]


def _cells_of_users(trace: Trace, events: Array, name: str) -> pl.Series:
    """The value of each event's user at its time. Her first row also holds before its time."""
    table = trace.user_attributes
    assert table is not None
    since = np.zeros(len(table.owner)) if table.since is None else table.since.offsets(trace.origin, trace.unit)
    first = pl.col("time") == pl.col("time").min().over("user")
    rows = pl.DataFrame({"user": table.owner.astype(np.int64), "time": since, "value": table.columns[name]})
    rows = rows.with_columns(time=pl.when(first).then(-np.inf).otherwise("time")).sort("time")
    asked = pl.DataFrame({"user": trace.user[events].astype(np.int64), "time": trace.time[events]})
    return asked.join_asof(rows, on="time", by="user", check_sortedness=False)["value"]


def _quantile_groups(values: Array) -> tuple[Array, list[str]]:
    known = np.isfinite(values)
    tops = np.unique(np.quantile(values[known], np.arange(1, _QUANTILES + 1) / _QUANTILES, method="lower"))
    group = np.where(known, np.searchsorted(tops, values), len(tops))
    ranges = [(values[group == index].min(), top) for index, top in enumerate(tops)]
    return group, [*(f"{top:g}" if low == top else f"{low:g} to {top:g}" for low, top in ranges), "(missing)"]


def _level_groups(cells: pl.Series) -> tuple[Array, list[str]]:
    counts = cells.drop_nulls().alias("level").value_counts().sort("count", "level", descending=[True, False])
    levels = counts["level"].head(MAX_LEVELS).sort().cast(pl.String).to_list()
    group = (
        cells.cast(pl.String).cast(pl.Enum(levels), strict=False).to_physical().cast(pl.Int64).fill_null(len(levels))
    )
    return group.to_numpy() + cells.is_null().to_numpy(), [*levels, "(other)", "(missing)"]
