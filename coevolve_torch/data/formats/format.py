"""What a format is: a test that recognises it, and a way to read it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import polars as pl

from coevolve_torch.data.log import Log, log_from_table
from coevolve_torch.data.tables.cells import as_text
from coevolve_torch.data.tables.sources import Reading
from coevolve_torch.data.tables.table import Table
from coevolve_torch.data.tables.times import parse_times

EVENT_COLUMNS = ("time", "kind", "user", "source")


class TableFormat(NamedTuple):
    """If its rows are bare `interactions`, each pair's first also becomes a follow."""

    detect: Callable[[Table, Reading], bool]
    read: Callable[[Table, Reading], Log]
    interactions: bool = False


class Record(NamedTuple):
    """One event. `key` is the record's own id; `refers` is the key of a record whose author or subject it needs."""

    key: str
    time: str
    kind: str
    user: str
    source: str | None
    refers: str | None = None


class CaptureFormat(NamedTuple):
    """For files of JSON lines. Both functions take one line; `records` may raise on a broken one."""

    detect: Callable[[dict[str, Any]], bool]
    records: Callable[[dict[str, Any]], Iterator[Record]]


def timed_log(table: Table, reading: Reading, kind: Any = None) -> Log:
    return log_from_table(table, parse_times(table, reading.time_format, reading.time_zone), kind)


def coded_kinds(table: Table, column: str, codes: dict[str, int]) -> pl.Series:
    text = as_text(table, column).str.strip_chars()
    kind = text.str.to_uppercase().replace_strict(codes, default=None, return_dtype=pl.Int8)
    table.refuse_first(
        kind.is_null(), text, f"{{}} is not one of {', '.join(codes)}. Mend the row, or set data.format."
    )
    return kind


def as_id(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise TypeError
    return str(value).encode().decode()  # refuses half a surrogate pair
