"""JSON files: one value to a line, or whole documents, whose outer arrays are taken apart."""

import io
import json
import re
from collections.abc import Generator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from coevolve_torch.reading.tables.files.compression import check_expansion, open_bytes
from coevolve_torch.reading.tables.files.encodings import marked_encoding
from coevolve_torch.reading.tables.files.opening import MAX_LINE_BYTES, long_line_error, read_head, read_whole
from coevolve_torch.support.errors import CoevolveError

Values = Generator[tuple[int, Any], None, None]  # each with the number of its line

_OPENING = re.compile(r'\s*(\[\s*(\{|\[|\]|$)|\{\s*("|\}|$))')
_BETWEEN_VALUES = re.compile(r"[\s,\[\]\ufeff]*")
_ROWS_AS_ARRAYS = re.compile(r"\s*\[\s*\[\s*[^\s{]")
_OTHER_FILES = (b"PAR1", b"PK\x03\x04", b"SQLi")  # Parquet, zip and SQLite, whose cells may hold JSON
_TELLING_LINES = 20  # that show whether a file is JSON: enough to get past a tool's greeting
_TELLING_VALUES = 200  # that show a capture's format: enough to get past a stream's notices


def is_json(head: bytes) -> bool:
    """A capture may start with a line that was cut, or with a tool's greeting."""
    lines = _first_lines(head)
    if not lines or head.startswith(_OTHER_FILES):
        return False
    return bool(_OPENING.match(lines[0])) or any(isinstance(_parsed(line), dict) for line in lines)


def json_values(path: Path) -> Values:
    """Each record with the number of its line. None stands for a line that is not JSON."""
    head = read_head(path)
    encoding = marked_encoding(head) or "utf-8"
    if _spans_lines(_first_lines(head)):
        return _by_document(path, read_whole(path).decode(encoding, "replace"))
    return _by_line(path, encoding)


def first_json_values(path: Path) -> list[Any]:
    """Nothing for a file that is not JSON."""
    if not is_json(read_head(path)):
        return []
    with closing(json_values(path)) as values:
        return [value for _, value in islice(values, _TELLING_VALUES)]


def _first_lines(head: bytes) -> list[str]:
    """Those that are not blank, as every other one may be."""
    searched = 2 * _TELLING_LINES
    text = head.decode(marked_encoding(head) or "utf-8", "replace")
    lines = text.split("\n", searched)[:searched]
    return [line for line in lines if line.strip()][:_TELLING_LINES]


def _spans_lines(lines: list[str]) -> bool:
    """Whether a file that starts with these lines is a document, and not a value on each line."""
    if not lines or not _OPENING.match(lines[0]):
        return False
    stands_alone = [bool(_parsed(line)) and line[0] in "{[" for line in lines]
    opens_array = lines[0].lstrip().startswith("[")
    return not stands_alone[0] if opens_array else not any(stands_alone)


def _parsed(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _by_line(path: Path, encoding: str) -> Values:
    check_expansion(path)
    with open_bytes(path) as stream:
        text = io.TextIOWrapper(stream, encoding, errors="replace")
        lines = iter(lambda: text.readline(MAX_LINE_BYTES + 1), "")
        for number, line in enumerate(lines, start=1):
            if len(line) > MAX_LINE_BYTES:
                raise long_line_error(path, number)
            content = line.strip().lstrip("\ufeff")
            if not content:
                continue
            value = _parsed(content)
            is_page = isinstance(value, list) and all(isinstance(item, dict | list) for item in value)
            if is_page:
                yield from ((number, item) for item in value)
            else:
                yield number, value


def _by_document(path: Path, text: str) -> Values:
    decoder = json.JSONDecoder()
    line = 1
    counted_to = 0
    try:
        if _ROWS_AS_ARRAYS.match(text):
            yield from ((1, row) for row in json.loads(text))
            return
        start = _next_value(text, 0)
        while start < len(text):
            line += text.count("\n", counted_to, start)
            counted_to = start
            value, end = decoder.raw_decode(text, start)
            yield line, value
            start = _next_value(text, end)
        if text.lstrip().startswith("[") and not text.rstrip().endswith("]"):
            raise json.JSONDecodeError("The array never closes", text, len(text))
    except (ValueError, RecursionError) as error:
        line = getattr(error, "lineno", line)
        cause = getattr(error, "msg", "too deep")
        raise CoevolveError(f"{path}, line {line}: not valid JSON ({cause}). Check that the file is whole.") from None


def _next_value(text: str, position: int) -> int:
    between = _BETWEEN_VALUES.match(text, position)
    assert between is not None  # it matches even nothing
    return between.end()
