"""A column of the users table, at given users and times, and as inputs of the neural model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.models.multiplicative.history import History
from coevolve_torch.signals.rows import Queries
from coevolve_torch.support.arrays import Array, group_offsets, search_ranges
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.trace.trace import Trace

_MISSING = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None"]
_COMMONEST = 12
Encoding = list[dict[str, Any]]  # for each column: its name, and its commonest texts or the quantiles of its numbers


def column_names(trace: Trace) -> list[str]:
    return [] if trace.user_attributes is None else trace.user_attributes.columns.columns


class Column:
    """Its values are numbers, or positions in `levels` for text. NaN stands for a missing one."""

    def __init__(self, trace: Trace, name: str) -> None:
        if (table := trace.user_attributes) is None or not table.columns.width:
            raise CoevolveError(f"{name!r} must be a column of the users table. Give one, in data.users.")
        check_choice(f"A column of {table.origin}", name, column_names(trace))
        cells = table.columns[name]
        cells = cells if cells.dtype.is_numeric() else cells.cast(pl.String).replace(_MISSING, None)
        numbers = cells.cast(pl.Float64, strict=False)
        self.levels: list[str] | None = None
        if numbers.count() < cells.count():
            self.levels = cells.drop_nulls().unique().sort().to_list()
            numbers = cells.rank("dense").cast(pl.Float64) - 1
        since = np.zeros(len(cells)) if table.since is None else table.since.offsets(trace.origin, trace.unit)
        order = np.lexsort((since, table.owner))
        values = numbers.to_numpy()[order]
        self.values = np.append(np.where(np.isfinite(values), values, np.nan), np.nan)
        self._since, self._offsets = since[order], group_offsets(table.owner, len(trace.ids))
        self.missing = len(trace.ids) - len(np.unique(table.owner[order][np.isfinite(values)]))

    def at(self, who: Array, time: Array) -> Array:
        """A user's first row also holds before its time."""
        first, stop = self._offsets[who], self._offsets[who + 1]
        row = np.maximum(search_ranges(self._since, first, stop, np.nextafter(time, np.inf)) - 1, first)
        return self.values[np.where(first < stop, row, -1)]


def choose_encoding(names: Sequence[str], trace: Trace) -> Encoding:
    encoding: Encoding = []
    for name in names:
        column = Column(trace, name)
        values = column.values[~np.isnan(column.values)]
        if column.levels is None:
            quantiles = np.unique(np.quantile(values, np.linspace(0, 1, 17))) if len(values) else np.zeros(1)
            encoding.append({"name": name, "quantiles": quantiles.tolist()})
        else:
            counts = np.bincount(values.astype(np.int64))
            common = [code for code in np.argsort(-counts, kind="stable")[:_COMMONEST] if counts[code] > 1]
            encoding.append({"name": name, "texts": [column.levels[code] for code in common]})
    return encoding


def encoded(wanted: dict[str, Any], history: History, pairs: Queries) -> list[Array]:
    """Whether the two have the same value; and for each, if it is missing, and its text or place among the numbers."""
    column = history.once(("column", wanted["name"]), lambda: Column(history.trace, wanted["name"]))
    ends = [column.at(who, pairs.time) for who in (pairs.user, pairs.source)]
    parts = [ends[0] == ends[1], *map(np.isnan, ends)]
    if "texts" in wanted:
        codes = history.once(("codes", wanted["name"]), lambda: {t: at for at, t in enumerate(column.levels or ())})
        return parts + [values == codes.get(text, np.nan) for values in ends for text in wanted["texts"]]
    if column.levels is not None:
        raise CoevolveError(
            f"The model takes {wanted['name']} as numbers, but it holds {column.levels[-1]!r}. Mend it."
        )
    hers, theirs = (np.interp(v, wanted["quantiles"], np.linspace(-1, 1, len(wanted["quantiles"]))) for v in ends)
    return parts + [np.nan_to_num(values) for values in (hers, theirs, np.abs(hers - theirs))]
