"""Any table with a time and who acts. It takes what no other format claims."""

from dataclasses import replace

import numpy as np
import polars as pl

from coevolve_torch.reading.formats.format import TableFormat, timed_log
from coevolve_torch.reading.log import Log
from coevolve_torch.reading.modes import ITEM
from coevolve_torch.reading.tables.cells.kind_words import parse_kinds
from coevolve_torch.reading.tables.cells.numbers import try_numbers
from coevolve_torch.reading.tables.cells.text import as_text
from coevolve_torch.reading.tables.columns.profiles import Profile
from coevolve_torch.reading.tables.columns.roles import Roles, find_roles
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.table import Table, plain_name
from coevolve_torch.reading.tables.vocabulary import IMPLIED_KINDS, ITEMS, stem
from coevolve_torch.trace.kinds import KINDS, PAIR_KINDS, RETWEET


def with_whole_dates(table: Table, reading: Reading) -> Table:
    """Join the day and the hour, where each has a column."""
    names = {plain_name(name): name for name in table.frame.columns}
    if {"date", "time"} <= names.keys() and "time" not in reading.columns:
        date, clock = as_text(table, names["date"]), as_text(table, names["time"])
        if clock.str.contains(r"^\s*[0-9]{1,2}:[0-9]{2}").all():
            return table.with_frame(table.frame.with_columns((date + " " + clock).alias(names["time"])))
    return table


def by_role(roles: Roles) -> Table:
    """The columns under our names, with an empty source if there is none."""
    frame = roles.table.frame
    columns = {"source": pl.Series([None], dtype=pl.String).new_from_index(0, frame.height)}
    return roles.table.with_frame(pl.DataFrame(columns | {role: frame[name] for role, name in roles.columns.items()}))


def note_day_numbers(log: Log, column: str, reading: Reading) -> None:
    days = log.stamps.values[:1000] * float(log.stamps.tick)
    in_range = len(days) and not log.stamps.dated and days.min() > 25569 and days.max() < 60000
    if in_range and ("date" in plain_name(column) or (days != days.round()).any()):
        reading.tally.notes.append(
            "The times were read as plain numbers. If they are a spreadsheet's days, data.time_format=excel reads "
            "them as dates."
        )


def read_table(table: Table, reading: Reading) -> Log:
    paired = reading.kind is None or KINDS[reading.kind] in PAIR_KINDS
    roles = find_roles(with_whole_dates(table, reading), reading, paired)
    if not paired:
        roles.columns.pop("source", None)
    if reading.kind is not None or _says_no_kinds(roles, reading):
        roles.columns.pop("kind", None)
    stems = [stem(roles.columns.get(role, "")) for role in ("user", "source")]
    named = (
        reading.kind
        if reading.kind is not None
        else next((IMPLIED_KINDS[s] for s in stems if s in IMPLIED_KINDS), None)
    )
    if "kind" in roles.columns:
        table, kind = parse_kinds(by_role(roles), reading.kinds, reading.tally)
    elif "source" in roles.columns or not paired:
        table, kind = by_role(roles), np.full(table.frame.height, RETWEET if named is None else named, np.int8)
    else:
        roles.refuse("there is no source column (if every row is a post, set data.kind=tweet)")
    log = timed_log(table, reading, kind)
    note_day_numbers(log, roles.columns["time"], reading)
    return replace(
        log,
        labels=(roles.columns["user"], roles.columns.get("source", "")),
        interactions="kind" not in roles.columns and named is None,
        two_mode=reading.two_mode == "auto" and _has_items(roles, stems),
    )


def _says_no_kinds(roles: Roles, reading: Reading) -> bool:
    """As Gephi's Type, which is Directed, and remify's type, which is any word. Beside our own names it must be one."""
    name = roles.columns.get("kind", "kind")
    if plain_name(name) == "kind" or "kind" in reading.columns or "source" not in roles.columns or reading.kinds:
        return False
    column = Profile(roles.table, name)
    if not len(column.cells) or (
        len(column.text) and (column.numbers is not None or column.kinds_known(reading.kinds))
    ):
        return False
    words = {plain_name(word) for word in column.values}
    if not words <= {"directed", "undirected", "mutual", "mixed"}:
        if plain_name(name) != "type" or stem(roles.columns["user"]) == "user":
            return False
        listed = ", ".join(repr(word[:30]) for word in sorted(column.values)[:5])
        reading.tally.notes.append(f"The column {name!r} holds no kind that we know ({listed}); data.kinds maps them.")
    return True


def _has_items(roles: Roles, stems: list[str]) -> bool:
    if "source" not in roles.columns or not roles.table.frame.height:
        return False
    if stems == ["u", "i"]:  # DyGLib numbers the items after the last user
        user, item = (
            try_numbers(roles.table, roles.columns[role]).drop_nulls().to_numpy() for role in ("user", "source")
        )
        return bool(len(user) and len(item) and user.max() < item.min())
    marked = [Profile(roles.table, roles.columns[role]).text.str.starts_with(ITEM) for role in ("user", "source")]
    return stems[1] in ITEMS or (not marked[0].any() and marked[1].all() and len(marked[1]) > 0)


FORMAT = TableFormat(lambda table, reading: True, read_table)
