"""Ways to sort events into groups: by the source's size, by a column of the users table, and by time."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries, pairs_of
from coevolve_torch.signals.user_columns import UserRows
from coevolve_torch.support.arguments import listed
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.support.indexing import CPU
from coevolve_torch.trace.clock import instant_text
from coevolve_torch.trace.trace import Trace
from coevolve_torch.trace.vectors import width_of

BY_SIZE = "source's followers"
BY_TIME = "time"
FIXED_GROUPINGS = (BY_SIZE, BY_TIME)
# More groups show more, but leave each too few events for a share of its own.
_MAX_LEVELS = 12
_QUANTILES = 4
_PERIODS = 4


class Grouping(NamedTuple):
    """`group` is each event's place in `labels`."""

    name: str
    group: Array
    labels: list[str]


def columns_to_group_by(trace: Trace, by: Any) -> list[str]:
    """The columns that `by` names, checked; without it, all that would make a few groups."""
    table = pl.DataFrame() if trace.user_attributes is None else trace.user_attributes.columns
    if by is None:
        return [column.name for column in table if not width_of(column) and _makes_groups(column)]
    names = [str(name) for name in listed(by)]
    for name in names:
        if not table.width:
            raise CoevolveError(f"There is no column {name} to group by. Give a table of users that has it.")
        check_choice("The column to group by", name, table.columns)
        if width_of(table[name]):
            raise CoevolveError(f"{name} holds vectors, which make no groups. Add a column of clusters, and name that.")
    return names


def _makes_groups(column: pl.Series) -> bool:
    values = column.n_unique()
    return values > 1 and (column.dtype.is_numeric() or values <= _MAX_LEVELS)


def groupings(trace: Trace, events: Array, columns: Sequence[str]) -> Iterator[Grouping]:
    history = History(trace)
    pairs = pairs_of(history.columns, on_device(events, CPU))
    yield _by_quantile(BY_SIZE, on_host(history.followers(pairs.source, pairs.ordinal)))
    for name in columns:
        cells = _cells_of_users(trace, pairs, name)
        if cells.dtype.is_numeric() and cells.n_unique() > _MAX_LEVELS:
            yield _by_quantile(name, cells.cast(pl.Float64).to_numpy())
        else:
            yield _by_level(name, cells)
    yield _by_period(trace, events)


def _cells_of_users(trace: Trace, pairs: Queries, name: str) -> pl.Series:
    """The value of each pair's user at its time."""
    table = trace.user_attributes
    assert table is not None
    rows = UserRows(table, trace, CPU).at(pairs.user, pairs.time)
    return table.columns[name].clone().extend_constant(None, 1).gather(on_host(rows))


def _by_quantile(name: str, values: Array) -> Grouping:
    known = np.isfinite(values)
    shares = np.arange(1, _QUANTILES + 1) / _QUANTILES
    tops = np.unique(np.quantile(values[known], shares, method="lower"))
    group = np.where(known, np.searchsorted(tops, values), len(tops))
    labels = []
    for index, top in enumerate(tops):
        bottom = values[group == index].min()
        labels.append(f"{top:g}" if bottom == top else f"{bottom:g} to {top:g}")
    return Grouping(name, group, [*labels, "(missing)"])


def _by_level(name: str, cells: pl.Series) -> Grouping:
    """A group for each of the commonest values."""
    counts = cells.drop_nulls().alias("level").value_counts().sort("count", "level", descending=[True, False])
    levels = counts["level"].head(_MAX_LEVELS).sort().cast(pl.String).to_list()
    codes = cells.cast(pl.String).cast(pl.Enum(levels), strict=False).to_physical().cast(pl.Int64)
    other = len(levels)
    missing = other + 1
    group = np.where(cells.is_null().to_numpy(), missing, codes.fill_null(other).to_numpy())
    return Grouping(name, group, [*levels, "(other)", "(missing)"])


def _by_period(trace: Trace, events: Array) -> Grouping:
    elapsed = trace.time[events] - trace.bounds[0]
    period = (elapsed / trace.duration * _PERIODS).astype(int).clip(0, _PERIODS - 1)
    start, end = trace.span
    starts = [start + (end - start) * index / _PERIODS for index in range(_PERIODS)]
    return Grouping(BY_TIME, period, [f"from {instant_text(trace, instant)}" for instant in starts])
