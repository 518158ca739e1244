"""What a format is: a test that recognises it, and a way to read it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import polars as pl

from coevolve_torch.data.log import Log, log_from_table
from coevolve_torch.data.tables.cells import as_text
from coevolve_torch.data.tables.sources import Reading
from coevolve_torch.data.tables.table import Table, plain_name
from coevolve_torch.data.tables.times import parse_times
from coevolve_torch.data.tables.vocabulary import FIRST_AUTHORS, FIRST_POSTS, PARENT_POSTS, stem
from coevolve_torch.support.arrays import Array

EVENT_COLUMNS = ("time", "kind", "user", "source")
_TABLE_FIELDS = {
    "kind",
    "action",
    "event",
    "target",
    "recipient",
    "receiver",
    "followee",
    *PARENT_POSTS,
    *FIRST_POSTS[1:2],
    *FIRST_AUTHORS[:1],
}


class TableFormat(NamedTuple):
    detect: Callable[[Table, Reading], bool]
    read: Callable[[Table, Reading], Log]


class Record(NamedTuple):
    """One event. `key` is the record's own id; `refers` is the key of a record whose author or subject it needs.

    `word` is the format's own name for its kind, which the user may map; without that, a `kind` of None is left out.
    `parent` is the key of the post that was seen, and `via` says whose that was, or names a follow's starter pack.
    """

    key: str
    time: str
    kind: str | None
    user: str
    source: str | None
    refers: str | None = None
    word: str | None = None
    parent: str | None = None
    via: str | None = None


class CaptureFormat(NamedTuple):
    """For JSON. Both functions take one line, or one item of an array; `records` may raise on a broken one."""

    detect: Callable[[dict[str, Any]], bool]
    records: Callable[[dict[str, Any]], Iterator[Record]]


def timed_log(table: Table, reading: Reading, kind: Array) -> Log:
    return log_from_table(table, parse_times(table, reading.time_format, reading.time_zone), kind)


def coded_kinds(table: Table, column: str, codes: dict[str, int]) -> pl.Series:
    text = as_text(table, column).str.strip_chars()
    kind = text.str.to_uppercase().replace_strict(codes, default=None, return_dtype=pl.Int8)
    table.refuse_first(
        kind.is_null(), text, f"{{}} is not one of {', '.join(codes)}. Mend the row, or set data.format."
    )
    return kind


def is_table_row(line: dict[str, Any]) -> bool:
    """Whether a record has a field that no tweet has, and that a table of events would."""
    return any(plain_name(key) in _TABLE_FIELDS or stem(key) in _TABLE_FIELDS for key in line)


def as_id(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise TypeError
    return str(value).encode().decode()  # refuses half a surrogate pair
