"""goldfish's changes of ties: `replace` is a link's new state, and a signed `increment` is added to it."""

from dataclasses import replace

import numpy as np
import polars as pl

from coevolve_torch.reading.formats.format import TableFormat
from coevolve_torch.reading.formats.table import by_role
from coevolve_torch.reading.log import Log, log_from_table
from coevolve_torch.reading.tables.cells.numbers import try_numbers
from coevolve_torch.reading.tables.cells.text import as_text
from coevolve_torch.reading.tables.cells.times import parse_times
from coevolve_torch.reading.tables.columns.roles import find_roles
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.reading.tables.vocabulary import first_named
from coevolve_torch.trace.kinds import FOLLOW, UNFOLLOW


def _detect(table: Table, reading: Reading) -> bool:
    if reading.kind is not None or first_named(table.frame.columns, ["kind"]) or "kind" in reading.columns:
        return False
    name = first_named(table.frame.columns, ["increment"])
    return bool(first_named(table.frame.columns, ["replace"]) or (name and (try_numbers(table, name) < 0).any()))


def _read(table: Table, reading: Reading) -> Log:
    state = first_named(table.frame.columns, ["replace"])
    if (name := state or first_named(table.frame.columns, ["increment"])) is None:
        table.refuse(0, "there is no column replace or increment. Leave data.format out.")
    return link_states(table, reading, name, summed=state is None)


def link_states(table: Table, reading: Reading, name: str, *, summed: bool) -> Log:
    """A follow where a pair's value rises above 0, and an unfollow where it no longer is."""
    text = as_text(table, name).str.strip_chars().str.to_uppercase().replace({"TRUE": "1", "FALSE": "0"})
    value = try_numbers(table.with_frame(text.to_frame(name)), name).fill_nan(None)
    table.refuse_first(value.is_null(), text, f"{name} is {{}}. Give a number, above 0 where the link holds.")
    roles = find_roles(table.with_frame(table.frame.with_columns(pl.lit(None, pl.String).alias(name))), reading, True)
    if "source" not in roles.columns:
        roles.refuse("there is no receiver, as in changes of an attribute (those go in data.users)")
    table = by_role(roles)
    stamps = parse_times(table, reading.time_format, reading.time_zone)
    log = log_from_table(table, stamps, np.full(table.frame.height, FOLLOW, np.int8))
    rows = pl.DataFrame({"time": stamps.values, "user": log.user, "source": log.source, "value": value})
    pair, level = ["user", "source"], pl.col("value")
    # A pair whose first change is negative had a link before the log.
    level = (level.cum_sum() - level.cum_sum().cum_min().clip(upper_bound=0)).over(pair) if summed else level
    rows = rows.with_row_index().sort("time", maintain_order=True).with_columns(holds=level > 0)
    rows = rows.with_columns(new=pl.col("holds").ne_missing(pl.col("holds").shift().over(pair))).sort("index")
    reading.tally.add("restated", rows.height - int(rows["new"].sum()))
    kind = np.where(rows["holds"].to_numpy(), FOLLOW, UNFOLLOW).astype(np.int8)
    log = replace(log, kind=kind, labels=(roles.columns["user"], roles.columns["source"]))
    return log.take(rows["new"].arg_true().to_numpy())


FORMAT = TableFormat(_detect, _read)
