"""The tables beside the events: users, initial links and parameters."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.reading.tables.cells.ids import parse_ids
from coevolve_torch.reading.tables.cells.numbers import try_numbers
from coevolve_torch.reading.tables.cells.text import as_text, unescape_formulas
from coevolve_torch.reading.tables.cells.times import parse_times
from coevolve_torch.reading.tables.columns.roles import chosen_columns, named_ends
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.sources.graphs import is_graph
from coevolve_torch.reading.tables.sources.loading import load_table, split_sources
from coevolve_torch.reading.tables.table import Table, by_position, match_columns, plain_name
from coevolve_torch.reading.tables.vocabulary import stem
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.stamps import Stamps


class Listing(NamedTuple):
    """Rows that name users: `members` (rows, id columns) are positions in `ids`; `extras` are the other columns."""

    ids: pl.Series
    members: Array
    extras: pl.DataFrame
    table: Table
    since: Stamps | None = None


def read_listing(source: Any, role: str, keys: Sequence[str], reading: Reading) -> Listing:
    """Read users (one key) or initial links (two)."""
    tables = [_keyed(load_table(part, role, keys, reading), keys, reading) for part in split_sources(source)]
    listing = listing_of(tables[0] if len(tables) == 1 else _stacked(tables), keys, reading)
    nodes = [str(node) for node in source.nodes] if is_graph(source) else []  # those without a link too
    return listing._replace(ids=pl.concat([listing.ids, pl.Series("id", nodes, pl.String)]))


def listing_of(table: Table, keys: Sequence[str], reading: Reading) -> Listing:
    ids, members = pl.Series("id", [], dtype=pl.String), []
    for key in keys:
        found, codes = _required_ids(table, key)
        members.append(codes + len(ids))
        ids = pl.concat([ids, found.alias("id")])
    others = [name for name in table.frame.columns if name not in keys]
    since = None
    if len(keys) == 1 and (timed := [name for name in others if plain_name(name) == "time"]):
        others.remove(timed[0])
        times = table.with_frame(table.frame.select(time=pl.nth(table.frame.get_column_index(timed[0]))))
        since = parse_times(times, reading.time_format, reading.time_zone)
    usable = [name for name in others if not table.frame[name].dtype.is_nested()]
    features = [_feature(table, name) for name in usable]
    features = [column for column in features if column.count() or not re.fullmatch(r"column \d+", column.name)]
    _refuse_total(table, [column for column in features if column.dtype.is_numeric()])
    return Listing(ids, np.stack(members, axis=1), pl.DataFrame(features), table, since)


def _refuse_total(table: Table, numbers: list[pl.Series]) -> None:
    """A spreadsheet's last row of sums would otherwise become a user."""
    last = table.frame.height - 1
    if last > 1 and not table.verbatim and plain_name(table.frame["user"][last]) in ("total", "sum", "grandtotal"):
        sums = [np.isclose(column[last] or 0, float(column[:last].sum()), rtol=1e-3) for column in numbers]
        if any(sums):
            table.refuse(last, "this row holds the totals of the others. Remove it.")


def _keyed(table: Table, keys: Sequence[str], reading: Reading) -> Table:
    names = [plain_name(name) for name in table.frame.columns]
    if len(keys) == 1 and "id" in names and not match_columns(names, keys, reading.columns):
        return table.named(keys, (), {"user": "id"})
    if not table.has_header:
        if len(keys) == 2 and (words := konect_words(table)):
            table = table.with_frame(table.frame.select(pl.nth(0, 1)))
            if words[0] == "sym":
                first, second = table.frame.columns
                turned = table.frame.select(pl.col(second).alias(first), pl.col(first).alias(second))
                table = _stacked([table, table.with_frame(turned)])
        if len(keys) == 1 and len(names) == 1 and plain_name(table.frame.item(0, 0)) == "id":
            table = table.keep(pl.int_range(table.frame.height, eager=True) > 0)
        _refuse_unknown_header(table)
        return by_position(table, keys)
    chosen = {
        key: name
        for key, name in reading.columns.items()
        if key in keys and plain_name(name) in names and not name.isdigit()
    }
    if len(keys) == 2 and len(ends := named_ends(table, chosen_columns(table, chosen))) == 2:
        if stem(ends["user"]) == "source":
            reading.tally.notes.append(f"In {table.name}, {ends['user']} follows {ends['source']}.")
        chosen = ends
    return table.named(keys, (), chosen)


def konect_words(table: Table) -> tuple[str, str] | None:
    """The shape of the network and the sort of its weights, if a line above the table is KONECT's."""
    found = (re.match(r'"?%\W*(sym|asym|bip)\W+([a-z]+)', line.strip().lower()) for line in table.preamble)
    return next(((words[1], words[2]) for words in found if words), None)


def _refuse_unknown_header(table: Table) -> None:
    """A first row of words above rows of numbers is a header that we do not know, not a link."""
    digits = table.frame.head(50).select(pl.all_horizontal(pl.all().str.contains("[0-9]"))).to_series()
    if len(digits) > 1 and not digits[0] and digits[1:].all():
        table.refuse(0, "this looks like a header. Call the columns user and source, or set data.columns.")


def _stacked(tables: list[Table]) -> Table:
    starts = np.cumsum([0, *(table.frame.height for table in tables)])

    def place(row: int) -> str:
        part = int(np.searchsorted(starts, row, "right")) - 1
        return f"{tables[part].place(row - int(starts[part]))} of {tables[part].name}"

    frame = pl.concat([table.frame for table in tables], how="diagonal_relaxed")
    return replace(tables[0], frame=frame, name=f"{len(tables)} files", place=place)


def _required_ids(table: Table, key: str) -> tuple[pl.Series, Array]:
    ids, codes = parse_ids(table, key)
    if (codes < 0).any():
        table.refuse(int(np.argmax(codes < 0)), f"the {key} is empty. Fill it in, or remove the row.")
    return ids, codes


def _feature(table: Table, name: str) -> pl.Series:
    """Numbers if every filled cell is one, else text. A column is judged only when a model uses it."""
    text = as_text(table, name).str.strip_chars().replace("", None)
    text = unescape_formulas(text) if table.escaped else text
    try:
        numbers = try_numbers(table, name)
    except CoevolveError:
        return text
    return numbers.alias(name) if numbers.null_count() == text.null_count() else text


def read_parameters(
    source: Any, required: Sequence[str], optional: Sequence[str], reading: Reading
) -> tuple[pl.Series, dict[str, Array]]:
    """A table with a row per user: her id, and a non-negative number for each named weight."""
    parts = split_sources(source)
    if len(parts) > 1:
        raise CoevolveError(f"{source} matches {len(parts)} files. Name one table of parameters.")
    table = load_table(parts[0], "parameters", ["user", *required, *optional], reading)
    if "term" in table.frame.columns:
        raise CoevolveError(f"{table.name} has a row per weight. Load that model with model.path=…/model.safetensors.")
    table = table.named(["user", *required], optional, reading.columns)
    ids, codes = _required_ids(table, "user")
    users = ids.gather(codes)
    table.refuse_first(~users.is_first_distinct(), users, "the user {} has a row already. Keep one row for each user.")
    weights = {}
    for name in (*required, *optional):
        if name in table.frame.columns:
            numbers = try_numbers(table, name)
            bad = ~(numbers.is_finite() & (numbers >= 0)).fill_null(False)
            table.refuse_first(bad, table.frame[name], f"{name} is {{}}. Give a finite number of 0 or more.")
            weights[name] = numbers.to_numpy(writable=True)
    if not len(users):
        raise CoevolveError(f"{table.name} has no rows. Give it one for each user.")
    _refuse_total(table, [pl.Series(values) for values in weights.values()])
    return users, weights
