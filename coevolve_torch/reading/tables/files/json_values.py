"""JSON files: one value to a line, or whole documents, whose outer arrays are taken apart."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from coevolve_torch.reading.tables.files.compression import check_expansion, open_bytes
from coevolve_torch.reading.tables.files.opening import (
    MAX_LINE_BYTES,
    marked_encoding,
    read_head,
    read_whole,
    refuse_long_line,
)
from coevolve_torch.support.errors import CoevolveError

_OPENING = re.compile(r'\s*(\[\s*(\{|\[|\]|$)|\{\s*("|\}|$))')
_BETWEEN = re.compile(r"[\s,\[\]\ufeff]*")
_WRAPPED = re.compile(r"\s*\[\s*\[\s*[^\s{]")


def _first_lines(head: bytes) -> list[str]:
    lines = head.decode(marked_encoding(head) or "utf-8", "replace").split("\n", 40)[:40]
    return [line for line in lines if line.strip()][:20]


def is_json(head: bytes) -> bool:
    """A capture may start with a line that was cut, or with a tool's greeting."""
    lines = _first_lines(head)
    if not lines or head[:4] in (b"PAR1", b"PK\x03\x04", b"SQLi"):
        return False
    return bool(_OPENING.match(lines[0])) or any(isinstance(_parsed(line), dict) for line in lines)


def _parsed(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def json_values(path: Path) -> Iterator[tuple[int, Any]]:
    """Each record with the number of its line. None stands for a line that is not JSON."""
    lines = _first_lines(head := read_head(path))
    alone = [bool(_parsed(line)) and line[0] in "{[" for line in lines]
    in_array = bool(lines) and lines[0].lstrip().startswith("[")
    if not lines or alone[0] or (any(alone) and not in_array) or not _OPENING.match(lines[0]):
        return _by_line(path, marked_encoding(head) or "utf-8")
    return _by_document(path, read_whole(path).decode(marked_encoding(head) or "utf-8", "replace"))


def first_json_values(path: Path) -> list[Any]:
    """Nothing for a file that is not JSON."""
    if not is_json(read_head(path)):
        return []
    with closing(json_values(path)) as values:  # type: ignore[type-var]
        return [value for _, value in islice(values, 200)]


def _by_line(path: Path, encoding: str) -> Iterator[tuple[int, Any]]:
    check_expansion(path)
    with open_bytes(path) as stream:
        text = io.TextIOWrapper(stream, encoding, errors="replace")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES + 1), ""), start=1):
            if len(line) > MAX_LINE_BYTES:
                raise refuse_long_line(path, number)
            if line := line.strip().lstrip("\ufeff"):
                value = _parsed(line)
                is_page = isinstance(value, list) and all(isinstance(item, dict | list) for item in value)
                yield from ((number, item) for item in (value if is_page else [value]))


def _by_document(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    decoder, end, counted, line = json.JSONDecoder(), 0, 0, 1
    try:
        if _WRAPPED.match(text):  # rows as arrays
            yield from ((1, row) for row in json.loads(text))
            return
        while (start := _BETWEEN.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            line, counted = line + text.count("\n", counted, start), start
            value, end = decoder.raw_decode(text, start)
            yield line, value
        if text.lstrip().startswith("[") and not text.rstrip().endswith("]"):
            raise json.JSONDecodeError("The array never closes", text, len(text))
    except (ValueError, RecursionError) as error:
        raise CoevolveError(
            f"{path}, line {getattr(error, 'lineno', line)}: not valid JSON ({getattr(error, 'msg', 'too deep')}). "
            "Check that the file is whole."
        ) from None
