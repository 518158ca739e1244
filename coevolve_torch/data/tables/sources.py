"""Any source of a table (file, frame, arrays) as a Table."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.data.tables.cells import unescape_formulas
from coevolve_torch.data.tables.delimited import read_delimited, read_spreadsheet
from coevolve_torch.data.tables.opening import find_files, open_bytes, read_head, read_utf8
from coevolve_torch.data.tables.table import SYNONYMS, Table, match_columns
from coevolve_torch.data.tables.times import TICKS
from coevolve_torch.data.tally import Tally
from coevolve_torch.support.errors import CoevolveError, check_choice


@dataclass(frozen=True)
class Reading:
    """How to read, where a file does not say."""

    columns: Mapping[str, str] = field(default_factory=dict)
    time_format: str | None = None
    time_zone: str = "UTC"
    encoding: str | None = None
    decimal: str | None = None
    tally: Tally = field(default_factory=Tally)

    def __post_init__(self) -> None:
        for column in self.columns:
            check_choice("A key of columns", column, SYNONYMS)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ("point", "comma"))
        if self.time_format is not None and "%" not in str(self.time_format):
            check_choice("time_format", self.time_format, (*TICKS, "dayfirst", "monthfirst", "a pattern with %"))


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def split_sources(source: Any) -> list[Any]:
    """Every file that a path, glob or list of them names; a frame or arrays stand for themselves."""
    if is_path(source):
        return list(find_files(source))
    if isinstance(source, list | tuple) and source and all(map(is_path, source)):
        return [path for pattern in source for path in find_files(pattern)]
    return [source]


def load_table(source: Any, role: str, wanted: Sequence[str], reading: Reading, *, verbatim: bool = False) -> Table:
    """Read cells as they are. `wanted` helps to find the header, and names the columns of bare arrays."""

    def score(header: Sequence[str]) -> int:
        return len(match_columns(header, wanted, reading.columns))

    if not is_path(source):
        table = Table(_frame(source, role, wanted), f"the {role} table")
    elif (path := Path(source)).is_dir():
        raise CoevolveError(f"{path} is a folder. Name the {role} file in it, or a glob such as {path}/*.csv.")
    elif (magic := read_head(path)[:4]) == b"PAR1":
        table = Table(_read_parquet(path), str(path))
    elif magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        table = read_spreadsheet(path, score)
    elif verbatim:
        table = _read_own_csv(path)
    else:
        table = read_delimited(str(path), read_utf8(path, reading.encoding, reading.tally.notes), score)
    return replace(table, verbatim=verbatim, decimal={"point": ".", "comma": ","}.get(reading.decimal or ""))


def _read_own_csv(path: Path) -> Table:
    try:
        frame = pl.read_csv(path.read_bytes(), infer_schema=False)
    except pl.exceptions.PolarsError:
        raise CoevolveError(f"{path} is no longer as it was written. Name the file itself, not its folder.") from None
    frame.columns = unescape_formulas(pl.Series(frame.columns)).to_list()
    return Table(frame, str(path), lambda row: f"line {row + 2}", escaped=True)


def _read_parquet(path: Path) -> pl.DataFrame:
    with open_bytes(path) as stream:
        content = io.BytesIO(stream.read())
    try:
        return pl.read_parquet(content)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise CoevolveError(f"{path} is damaged Parquet ({cause}). Write or copy it again.") from None


def _frame(source: Any, role: str, wanted: Sequence[str]) -> pl.DataFrame:
    try:
        if isinstance(source, pl.DataFrame | pl.LazyFrame):
            return source.lazy().collect()
        if isinstance(source, np.ndarray) and source.dtype.names:
            source = {name: source[name] for name in source.dtype.names}
        elif not (isinstance(source, Mapping) or hasattr(source, "columns")):
            source = _columns_by_position(source, wanted)
        return pl.DataFrame([_series(str(name), source[name]) for name in source])
    except (TypeError, ValueError, KeyError, OverflowError, pl.exceptions.PolarsError) as error:
        raise CoevolveError(
            f"Cannot read the {role} table ({str(error).splitlines()[0]}). Give a path, a data frame, or a mapping of "
            f"equally long arrays named {', '.join(wanted)}."
        ) from None


def _columns_by_position(source: Any, wanted: Sequence[str]) -> Mapping[str, Any]:
    """A tuple of arrays is columns; a 2-D array or a list of tuples is rows; a flat list is one column."""
    if isinstance(source, tuple) and source and all(hasattr(column, "dtype") and np.ndim(column) for column in source):
        return dict(zip(wanted, source, strict=False))
    rows = source.tolist() if hasattr(source, "tolist") else list(source)
    if not rows:
        return {name: [] for name in wanted}
    if isinstance(rows[0], Mapping):
        return {name: [row.get(name) for row in rows] for name in rows[0]}
    if not isinstance(rows[0], list | tuple):
        return {wanted[0]: rows}
    if len(rows[0]) > len(wanted):
        raise ValueError(f"its rows have {len(rows[0])} values")
    return dict(zip(wanted, zip(*rows, strict=True), strict=False))


def _series(name: str, values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return values.alias(name)
    if hasattr(values, "isna"):  # pandas, read without pyarrow
        if getattr(values.dtype, "tz", None) is not None:
            return _series(name, values.array.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
        plain = isinstance(values.dtype, np.dtype) and values.dtype != object
        values = values.to_numpy() if plain else values.astype(object).where(~values.isna(), None).tolist()
    if hasattr(values, "__array__"):
        array = np.asarray(values)
        if array.dtype != object:
            return pl.Series(name, array.astype("datetime64[ns]") if array.dtype.kind == "M" else array)
        values = array.tolist()
    cells = [None if cell != cell else cell for cell in values]
    kinds = {type(cell) for cell in cells} - {type(None)}
    floats = {kind for kind in kinds if issubclass(kind, float | np.floating)}
    if floats and all(issubclass(kind, int | np.integer) for kind in kinds - floats):
        return pl.Series(name, [None if cell is None else float(cell) for cell in cells], dtype=pl.Float64)
    return pl.Series(name, [None if cell is None else str(cell) for cell in cells], dtype=pl.String)
