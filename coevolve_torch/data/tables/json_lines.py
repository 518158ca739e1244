"""Files with one JSON value to a line."""

import io
import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from coevolve_torch.data.tables.opening import MAX_LINE_BYTES, marked_encoding, open_bytes, read_head, refuse_long_line


def json_lines(path: Path) -> Iterator[tuple[int, Any]]:
    """Each line that is not blank, with its number; None stands for one that is not JSON."""
    encoding = marked_encoding(read_head(path)) or "utf-8"
    with open_bytes(path) as stream:
        text = io.TextIOWrapper(stream, encoding, errors="replace")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES + 1), ""), start=1):
            if len(line) > MAX_LINE_BYTES:
                raise refuse_long_line(path, number)
            if line := line.strip().lstrip("\ufeff"):
                try:
                    yield number, json.loads(line)
                except (ValueError, RecursionError):
                    yield number, None


def first_json_lines(path: Path) -> list[Any]:
    """The first lines of a file of JSON lines; nothing for any other file."""
    head = read_head(path)
    lines = head.decode(marked_encoding(head) or "utf-8", "replace").split("\n", 20)[:20]
    if head[:4] in (b"PAR1", b"PK\x03\x04") or not any(line.lstrip().startswith(("{", "[{")) for line in lines):
        return []
    return [line for _, line in islice(json_lines(path), 200)]
