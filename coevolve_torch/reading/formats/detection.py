"""Which format each file of events has."""

from importlib import import_module
from pathlib import Path
from typing import Any

from coevolve_torch.reading.formats import FORMATS
from coevolve_torch.reading.formats.capture import read_captures
from coevolve_torch.reading.formats.format import EVENT_COLUMNS, CaptureFormat, TableFormat
from coevolve_torch.reading.log import Log
from coevolve_torch.reading.tables.columns.roles import with_own_header
from coevolve_torch.reading.tables.files.json_values import first_json_values
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.sources.loading import load_table, split_sources
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.errors import CoevolveError, check_choice


def _format(name: str) -> TableFormat | CaptureFormat:
    return import_module(f"coevolve_torch.reading.formats.{name}").FORMAT


def _of_table(table: Table, reading: Reading) -> str:
    return next(n for n in FORMATS if isinstance(form := _format(n), TableFormat) and form.detect(table, reading))


def _of_line(line: Any) -> str | None:
    if not isinstance(line, dict):
        return None
    return next((n for n in FORMATS if isinstance(form := _format(n), CaptureFormat) and form.detect(line)), None)


def _of_capture(source: Any) -> str | None:
    """The format that most of its first records have, if the source is a capture."""
    lines = first_json_values(source) if isinstance(source, Path) and source.is_file() else []
    return max(FORMATS, key=votes.count) if (votes := [vote for vote in map(_of_line, lines) if vote]) else None


def is_row_by_row(table: Table, wanted: str, reading: Reading) -> bool:
    """Whether each row of this table can be read without the others."""
    return (_of_table(with_own_header(table), reading) if wanted == "auto" else wanted) in ("table", "interactions")


def read_events(source: Any, role: str, wanted: str, reading: Reading) -> list[Log]:
    """The events of every file that `source` names."""
    check_choice("data.format", wanted, ("auto", *FORMATS))
    logs = []
    captures: dict[tuple[str, CaptureFormat], list[Path]] = {}
    for part in split_sources(source):
        name = _of_capture(part) if wanted == "auto" else wanted
        if name is not None and isinstance(form := _format(name), CaptureFormat):
            captures.setdefault((name, form), []).append(part)
            continue
        table = with_own_header(load_table(part, role, EVENT_COLUMNS, reading))
        form = _format(name or _of_table(table, reading))
        assert isinstance(form, TableFormat)
        logs.append(form.read(table, reading))
        if titles := [line for line in table.preamble if line.lstrip('" ')[:1] not in "#%`"] * (not table.has_header):
            reading.tally.notes.append(
                f"{table.name}: {len(titles)} lines above the table were skipped, from {titles[0][:40]!r}."
            )
    if len({log.interactions for log in logs} | {False for _ in captures}) > 1:
        raise CoevolveError(
            "Some event files say the kind of their rows and some do not. Give those as data.follows, data.retweets or "
            "data.tweets."
        )
    return logs + [read_captures(paths, name, form, reading) for (name, form), paths in captures.items()]
