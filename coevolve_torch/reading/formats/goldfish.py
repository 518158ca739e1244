"""goldfish's changes of ties: `replace` is a link's new state, and a signed `increment` is added to it."""

from dataclasses import replace

import numpy as np
import polars as pl

from coevolve_torch.reading.formats.format import TableFormat, timed_log
from coevolve_torch.reading.formats.table import by_role
from coevolve_torch.reading.log import Log
from coevolve_torch.reading.tables.cells.numbers import try_numbers
from coevolve_torch.reading.tables.cells.text import as_text
from coevolve_torch.reading.tables.columns.roles import find_roles
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.reading.tables.vocabulary import first_named
from coevolve_torch.support.messages import Setting
from coevolve_torch.trace.kinds import FOLLOW, UNFOLLOW

_PAIR = ["user", "source"]


def _detect(table: Table, reading: Reading) -> bool:
    """Increments that are never negative count contacts, and are read as any table is."""
    header = table.frame.columns
    if reading.kind is not None or first_named(header, ["kind"]) or "kind" in reading.columns:
        return False
    if first_named(header, ["replace"]):
        return True
    increment = first_named(header, ["increment"])
    return increment is not None and (try_numbers(table, increment) < 0).any()


def _read(table: Table, reading: Reading) -> Log:
    state = first_named(table.frame.columns, ["replace"])
    if state is not None:
        return link_states(table, reading, state, summed=False)
    increment = first_named(table.frame.columns, ["increment"])
    if increment is None:
        table.refuse(0, "there is no column replace or increment. Leave ", Setting("data.format"), " out.")
    return link_states(table, reading, increment, summed=True)


def link_states(table: Table, reading: Reading, name: str, *, summed: bool) -> Log:
    """A follow where a pair's value rises above 0, and an unfollow where it no longer is.

    The column `name` has the values, or what is added to them if they are `summed`.
    """
    values = _values(table, name)
    blanked = table.frame.with_columns(pl.lit(None, pl.String).alias(name))  # so that it gets no role
    roles = find_roles(table.with_frame(blanked), reading, paired=True)
    if "source" not in roles.columns:
        roles.refuse("there is no receiver, as in changes of an attribute (those go in ", Setting("data.users"), ")")
    log = timed_log(by_role(roles), reading, np.full(table.frame.height, FOLLOW, np.int8))

    level = pl.col("value")
    if summed:
        total = level.cum_sum()
        shortfall = total.cum_min().clip(upper_bound=0)  # a pair whose total goes negative had a link before the log
        level = (total - shortfall).over(_PAIR)
    holds = pl.col("holds")
    rows = pl.DataFrame({"time": log.stamps.values, "user": log.user, "source": log.source, "value": values})
    rows = rows.with_row_index().sort("time", maintain_order=True).with_columns(holds=level > 0)
    rows = rows.with_columns(changes=holds.ne_missing(holds.shift().over(_PAIR))).sort("index")
    reading.tally.add("restated", rows.height - int(rows["changes"].sum()))
    kind = np.where(rows["holds"].to_numpy(), FOLLOW, UNFOLLOW).astype(np.int8)
    log = replace(log, kind=kind, labels=(roles.columns["user"], roles.columns["source"]))
    return log.keep(rows["changes"].to_numpy())


def _values(table: Table, name: str) -> pl.Series:
    text = as_text(table, name).str.strip_chars().str.to_uppercase().replace({"TRUE": "1", "FALSE": "0"})
    values = try_numbers(table.with_frame(text.to_frame(name)), name).fill_nan(None)
    table.refuse_first(
        values.is_null(), text, lambda cell: f"{name} is {cell}. Give a number, above 0 where the link holds."
    )
    return values


FORMAT = TableFormat(_detect, _read)
