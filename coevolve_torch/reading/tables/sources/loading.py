"""Any source of a table (file, frame, arrays) as a Table."""

import io
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from coevolve_torch.reading.tables.cells.text import unescape_formulas
from coevolve_torch.reading.tables.files.compression import ZIP
from coevolve_torch.reading.tables.files.containers import refuse_container
from coevolve_torch.reading.tables.files.json_values import is_json
from coevolve_torch.reading.tables.files.opening import find_files, read_head, read_utf8, read_whole
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.sources.databases import SQLITE, read_sqlite
from coevolve_torch.reading.tables.sources.delimited import read_delimited, read_spreadsheet
from coevolve_torch.reading.tables.sources.frames import as_frame
from coevolve_torch.reading.tables.sources.graphs import graph_rows, is_graph, temporal_frame
from coevolve_torch.reading.tables.sources.json_tables import read_json_table
from coevolve_torch.reading.tables.sources.layout import HeaderScore
from coevolve_torch.reading.tables.table import Table, match_columns
from coevolve_torch.reading.tables.vocabulary import count_roles
from coevolve_torch.support.errors import CoevolveError

_DECIMAL_MARKS = {"point": ".", "comma": ","}


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def split_sources(source: Any) -> list[Any]:
    """Every file that a path, glob or list of them names; a frame or arrays stand for themselves."""
    if is_path(source):
        return list(find_files(source))
    if isinstance(source, list | tuple) and source and all(map(is_path, source)):
        return [path for pattern in source for path in find_files(pattern)]
    return [source]


def header_score(wanted: Sequence[str], reading: Reading) -> HeaderScore:
    names = {key: name for key, name in reading.columns.items() if not name.isdigit()}

    def score(header: Sequence[str]) -> int:
        found = len(match_columns(header, wanted, names))
        return max(found, count_roles(header, wanted, names)) if "source" in wanted else found

    return score


def load_table(source: Any, role: str, wanted: Sequence[str], reading: Reading, *, verbatim: bool = False) -> Table:
    """Read cells as they are. `wanted` helps to find the header, and names the columns of bare arrays."""
    if isinstance(source, Table):
        return replace(source, decimal=_DECIMAL_MARKS.get(reading.decimal or ""))
    score, enough = header_score(wanted, reading), min(3, len(wanted))
    if not is_path(source):
        source = graph_rows(source, role == "edges") if is_graph(source) else source
        frame = temporal_frame(source)
        table = Table(as_frame(source, role, wanted) if frame is None else frame, f"the {role} table")
    elif (path := Path(source)).is_dir():
        raise CoevolveError(f"{path} is a folder. Name the {role} file in it, or a glob such as {path}/*.csv.")
    elif (head := read_head(path))[:4] == b"PAR1":
        table = Table(_read_parquet(path), str(path))
    elif head[:4] in (ZIP, b"\xd0\xcf\x11\xe0"):
        table = read_spreadsheet(path, score, enough)
    elif verbatim:
        table = _read_own_csv(path)
    elif head.startswith(SQLITE):
        table = read_sqlite(path, role, score, *((reading.table, reading.query) if role == "events" else (None, None)))
    elif is_json(head):
        table = read_json_table(path, role, wanted)
    else:
        refuse_container(path, head)
        table = read_delimited(str(path), read_utf8(path, reading.encoding, reading.tally.notes), score, enough)
    return replace(table, verbatim=verbatim, decimal=_DECIMAL_MARKS.get(reading.decimal or ""))


def _read_own_csv(path: Path) -> Table:
    try:
        frame = pl.read_csv(path.read_bytes(), infer_schema=False)
    except pl.exceptions.PolarsError:
        raise CoevolveError(f"{path} is no longer as it was written. Name the file itself, not its folder.") from None
    frame.columns = unescape_formulas(pl.Series(frame.columns)).to_list()
    return Table(frame, str(path), lambda row: f"line {row + 2}", escaped=True)


def _read_parquet(path: Path) -> pl.DataFrame:
    content = io.BytesIO(read_whole(path))
    try:
        return pl.read_parquet(content)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise CoevolveError(f"{path} is damaged Parquet ({cause}). Write or copy it again.") from None
