"""Which format each file of events has."""

from importlib import import_module
from pathlib import Path
from typing import Any

from coevolve_torch.data.formats import FORMATS
from coevolve_torch.data.formats.capture import read_captures
from coevolve_torch.data.formats.format import EVENT_COLUMNS, CaptureFormat, TableFormat
from coevolve_torch.data.log import Log, join_logs
from coevolve_torch.data.tables.json_lines import first_json_lines
from coevolve_torch.data.tables.sources import Reading, load_table, split_sources
from coevolve_torch.data.tables.table import Table
from coevolve_torch.support.errors import CoevolveError, check_choice


def _format(name: str) -> TableFormat | CaptureFormat:
    return import_module(f"coevolve_torch.data.formats.{name}").FORMAT


def _of_table(table: Table, reading: Reading) -> str:
    return next(n for n in FORMATS if isinstance(form := _format(n), TableFormat) and form.detect(table, reading))


def _of_line(line: Any) -> str | None:
    if isinstance(line, list) and line:
        line = line[0]
    if not isinstance(line, dict):
        return None
    return next((n for n in FORMATS if isinstance(form := _format(n), CaptureFormat) and form.detect(line)), None)


def _of_capture(source: Any) -> str | None:
    """The format that most of its first lines have, if the source is a file of JSON lines."""
    if not (isinstance(source, Path) and source.is_file() and (lines := first_json_lines(source))):
        return None
    if not (votes := [vote for vote in map(_of_line, lines) if vote]):
        raise CoevolveError(
            f"{source}, line 1: JSON, but not a Jetstream or Twitter capture with one record to a line. "
            "Save it as a table with time, kind, user and source, or set data.format."
        )
    return max(FORMATS, key=votes.count)


def read_events(source: Any, wanted: str, reading: Reading) -> tuple[Log, bool]:
    """The events of every file that `source` names, and whether they are bare interactions."""
    check_choice("data.format", wanted, ("auto", *FORMATS))
    logs, bare = [], set()
    captures: dict[tuple[str, CaptureFormat], list[Path]] = {}
    for part in split_sources(source):
        name = _of_capture(part) if wanted == "auto" else wanted
        if name is not None and isinstance(form := _format(name), CaptureFormat):
            captures.setdefault((name, form), []).append(part)
            bare.add(False)
            continue
        table = load_table(part, "events", EVENT_COLUMNS, reading)
        form = _format(name or _of_table(table, reading))
        assert isinstance(form, TableFormat)
        logs.append(form.read(table, reading))
        bare.add(form.interactions)
    if len(bare) > 1:
        raise CoevolveError("Some event files have a kind column and some have none. Give them all the same columns.")
    logs += [read_captures(paths, name, form, reading.tally) for (name, form), paths in captures.items()]
    return join_logs(logs), True in bare
