"""From the columns of the users and edges tables to a matrix with a row for each slot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.signals.weight_index import WeightIndex, connection_keys
from coevolve_torch.support.arrays import Array, group_offsets, run_starts
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.trace.trace import Attributes, Trace

_MAX_LEVELS = 100
Encoding = list[dict[str, Any]]  # for each column: its name, its table, and its levels if it is text


def feature_names(trace: Trace | None) -> list[str]:
    tables = () if trace is None else (trace.user_attributes, trace.edge_attributes)
    names = [name for table in tables if table is not None for name in table.columns.columns]
    if not names:
        raise CoevolveError("The model asks for features, and there are none. Give data.users a column for each.")
    return names


def choose_encoding(names: Sequence[str], trace: Trace) -> Encoding:
    """Numbers are used as they are. Text becomes an indicator for each of its values."""
    encoding = []
    for name in names:
        check_choice("A feature", name, feature_names(trace))
        of_users = trace.user_attributes is not None and name in trace.user_attributes.columns
        table = _table(trace, "users" if of_users else "edges", name)
        column, levels = table.columns[name], None
        if not column.dtype.is_numeric():
            levels = column.drop_nulls().unique().sort().to_list()
            numbers = column.cast(pl.Float64, strict=False)
            if numbers.count() and 2 * numbers.count() >= column.count():
                odd = int((numbers.is_null() & column.is_not_null()).arg_true()[0])
                raise CoevolveError(f"{table.origin}, row {odd + 1}: {name} is {column[odd]!r}. Give a number.")
            if len(levels) > _MAX_LEVELS:
                raise CoevolveError(f"{table.origin}: {name} has {len(levels):,} values. Group them, or leave it out.")
        encoding.append({"name": name, "table": "users" if of_users else "edges", "levels": levels})
    return encoding


def encoded_names(encoding: Encoding) -> list[str]:
    names = [
        [c["name"]] if c["levels"] is None else [f"{c['name']}={level}" for level in c["levels"]] for c in encoding
    ]
    return [name for group in names for name in group]


def feature_slots(encoding: Encoding, side: str, trace: Trace) -> WeightIndex:
    """Its `lookup` has shape (slots, features). Pairs with no initial link have 0 for an edge's features."""
    users = len(trace.ids)
    rows, offsets, since = np.arange(users), None, None
    if of_users := [column for column in encoding if column["table"] == "users"]:
        rows, offsets, since = _user_rows(_table(trace, "users", of_users[0]["name"]), trace)
    keys = order = owners = np.empty(0, np.int64)
    if len(of_users) < len(encoding):
        if since is not None:
            raise CoevolveError("One term cannot use both features of edges and features that change. Use two terms.")
        keys = connection_keys(trace.edges[:, 0], trace.edges[:, 1], None, users)
        order = np.argsort(keys)
        keys, owners = keys[order], trace.edges[order, int(side == "source")]
    blocks = []
    for column in encoding:
        values = _encode(column, _table(trace, column["table"], column["name"]), trace)
        if column["table"] == "users":
            blocks.append(values[np.concatenate([rows, rows[owners]])])
        else:
            blocks.append(np.concatenate([np.zeros((users, values.shape[1])), values[order]]))
    return WeightIndex(side, users, np.hstack(blocks), offsets, since, keys)


def _table(trace: Trace, which: str, name: str) -> Attributes:
    table = trace.user_attributes if which == "users" else trace.edge_attributes
    if table is None or name not in table.columns:
        raise CoevolveError(f"The model needs the feature {name}. Give data.{which} a column of that name.")
    return table


def _user_rows(table: Attributes, trace: Trace) -> tuple[Array, Array | None, Array | None]:
    """Rows in order of user and time. A user's first row also holds before its time."""
    offsets = group_offsets(table.owner, len(trace.ids))
    if (missing := np.flatnonzero(np.diff(offsets) == 0)).size:
        raise CoevolveError(
            f"{table.origin} has no features for {trace.ids[int(missing[0])]!r} ({len(missing):,} users lack them). "
            "Add a row for each user."
        )
    since = np.zeros(len(table.owner)) if table.since is None else table.since.offsets(trace.origin, trace.unit)
    rows = np.lexsort((since, table.owner))
    since = since[rows]
    if not (fresh := run_starts(table.owner[rows], since)).all():
        twice = trace.ids[int(table.owner[rows[np.argmin(fresh)]])]
        raise CoevolveError(f"{table.origin} has two rows for {twice!r}. Keep one, or give each its own time.")
    since[offsets[:-1]] = -np.inf
    return (rows, None, None) if len(rows) == len(trace.ids) else (rows, offsets, since)


def _encode(column: dict[str, Any], table: Attributes, trace: Trace) -> Array:
    cells = table.columns[column["name"]]
    if column["levels"] is not None:
        codes = cells.cast(pl.String).cast(pl.Enum(column["levels"]), strict=False).to_physical().cast(pl.Int32)
        return (codes.fill_null(-1).to_numpy()[:, None] == np.arange(len(column["levels"]))).astype(np.float64)
    numbers = cells.cast(pl.Float64, strict=False).to_numpy()
    if not (finite := np.isfinite(numbers)).all():
        row = int(np.argmin(finite))
        whose = f" (user {trace.ids[int(table.owner[row])]!r})" if column["table"] == "users" else ""
        raise CoevolveError(f"{table.origin}, row {row + 1}{whose}: {column['name']} is not a number. Fill it in.")
    return numbers[:, None]
