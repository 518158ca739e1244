"""Which format each file of events has."""

from importlib import import_module
from pathlib import Path
from typing import Any

from coevolve_torch.reading.formats import FORMATS
from coevolve_torch.reading.formats.capture import read_captures
from coevolve_torch.reading.formats.format import EVENT_COLUMNS, CaptureFormat, TableFormat
from coevolve_torch.reading.log import Log
from coevolve_torch.reading.tables.columns.headers import with_own_header
from coevolve_torch.reading.tables.files.json_values import first_json_values
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.sources.loading import load_table, split_sources
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.support.messages import Message, Setting

_SHOWN_LETTERS = 40  # of a skipped line: enough to recognise it


def read_events(source: Any, role: str, wanted: str, reading: Reading) -> list[Log]:
    """The events of every file that `source` names. `wanted` is the name of a format, or auto."""
    check_choice(Setting("data.format"), wanted, ("auto", *FORMATS))
    logs = []
    captures: dict[tuple[str, CaptureFormat], list[Path]] = {}
    for part in split_sources(source):
        name = _of_capture(part) if wanted == "auto" else wanted
        form = None if name is None else _format(name)
        if name is not None and isinstance(form, CaptureFormat):
            captures.setdefault((name, form), []).append(part)
        else:
            logs.append(_read_table(load_table(part, role, EVENT_COLUMNS, reading), name, reading))

    some_have_kinds = bool(captures) or not all(log.interactions for log in logs)
    if some_have_kinds and any(log.interactions for log in logs):
        raise CoevolveError(
            "Some event files say the kind of their rows and some do not. Give those as ",
            Message(Setting("data.follows"), ", ", Setting("data.retweets"), " or ", Setting("data.tweets"), "."),
        )
    return logs + [read_captures(paths, name, form, reading) for (name, form), paths in captures.items()]


def is_row_by_row(table: Table, wanted: str, reading: Reading) -> bool:
    """Whether each row of this table can be read without the others."""
    name = _of_table(with_own_header(table), reading) if wanted == "auto" else wanted
    return name in ("table", "interactions")


def _read_table(table: Table, name: str | None, reading: Reading) -> Log:
    table = with_own_header(table)
    form = _format(name or _of_table(table, reading))
    assert isinstance(form, TableFormat)
    log = form.read(table, reading)
    # Without a header to mark where the table starts, a skipped line may have been a row.
    titles = [line for line in table.preamble if line.lstrip('" ')[:1] not in "#%`"]
    if titles and not table.has_header:
        reading.tally.notes.append(
            f"{table.name}: {len(titles)} lines above the table were skipped, from {titles[0][:_SHOWN_LETTERS]!r}."
        )
    return log


def _format(name: str) -> TableFormat | CaptureFormat:
    return import_module(f"coevolve_torch.reading.formats.{name}").FORMAT


def _of_table(table: Table, reading: Reading) -> str:
    for name in FORMATS:
        form = _format(name)
        if isinstance(form, TableFormat) and form.detect(table, reading):
            return name
    return "table"


def _of_line(line: dict[str, Any]) -> str | None:
    for name in FORMATS:
        form = _format(name)
        if isinstance(form, CaptureFormat) and form.detect(line):
            return name
    return None


def _of_capture(source: Any) -> str | None:
    """The format that most of its first records have, if the source is a capture."""
    if not (isinstance(source, Path) and source.is_file()):
        return None
    votes = [_of_line(line) for line in first_json_values(source) if isinstance(line, dict)]
    return max(FORMATS, key=votes.count) if any(votes) else None
