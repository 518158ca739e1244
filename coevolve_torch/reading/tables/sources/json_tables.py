"""JSON that is a table: records, rows, or columns, as pandas and most programs write them."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from coevolve_torch.reading.tables.files.json_values import json_values
from coevolve_torch.reading.tables.sources.frames import as_frame
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.errors import CoevolveError

_BATCH, _MAX_DEPTH = 100_000, 3


def read_json_table(path: Path, role: str, wanted: Sequence[str]) -> Table:
    values, lines, frames = json_values(path), list[int](), list[pl.DataFrame]()
    while batch := list(islice(values, _BATCH)):
        if len(batch) == 1 and not frames and (content := _unwrapped(batch[0][1], role)) is not None:
            rows = [_flat(row) for row in content] if isinstance(content, list) else content
            return Table(as_frame(rows, role, wanted), str(path), lambda row: f"record {row + 1}")
        for line, value in batch:
            if not isinstance(value, dict | list) or type(value) is not type(batch[0][1]):
                raise CoevolveError(f"{path}, line {line}: not a JSON record like the others. Mend it, or remove it.")
        lines += [line for line, _ in batch]
        frames.append(as_frame([_flat(value) for _, value in batch], role, wanted))
    frame = pl.concat(frames, how="diagonal_relaxed") if frames else as_frame([], role, wanted)
    return Table(frame, str(path), lambda row: f"line {lines[row]}, record {row + 1}")


def _unwrapped(value: Any, role: str) -> Any:
    """The table in a file's one object, if that is not itself a record."""
    if not isinstance(value, dict) or not value:
        return None
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        return [
            dict(zip(map(str, value["columns"]), row, strict=False)) for row in value["data"] if isinstance(row, list)
        ]
    lists = {key: rows for key, rows in value.items() if isinstance(rows, list) and rows and isinstance(rows[0], dict)}
    if found := [key for key in (role, "links", "edges", "data") if key in lists] or list(lists) * (len(lists) == 1):
        return lists[found[0]]
    if all(isinstance(column, list) for column in value.values()):
        return value
    if all(isinstance(inner, dict) for inner in value.values()):
        if all(key.isdigit() for key in value):
            return list(value.values())
        return {name: list(column.values()) for name, column in value.items()}
    return None


def _flat(record: Any) -> Any:
    def leaves(holder: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
        for key, value in holder.items():
            if isinstance(value, dict) and depth < _MAX_DEPTH:
                yield from leaves(value, f"{prefix}{key}.", depth + 1)
            elif not isinstance(value, dict | list):
                yield prefix + key, value

    return dict(leaves(record, "", 0)) if isinstance(record, dict) else record
