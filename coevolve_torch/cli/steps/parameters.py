"""Writing the table of parameters, which for a long log is larger than memory."""

import io
from collections.abc import Iterator
from typing import IO

import polars as pl
from polars.io.plugins import register_io_source

from coevolve_torch.cli.jobs.run import Run
from coevolve_torch.reading.tables.cells.text import escape_formulas
from coevolve_torch.support.files import atomic
from coevolve_torch.support.pieces import Pieces
from coevolve_torch.support.progress import Progress
from coevolve_torch.support.threads import in_threads

_LARGE = 100e6  # bytes, from which the user is told before the table is written
_SAMPLED_ROWS = 5000  # whose size stands for that of all


def record_parameters(run: Run, table: Pieces) -> None:
    """A large table is written in pieces, after a note that says how to have less of it."""
    if table.height <= _SAMPLED_ROWS:
        run.write("params", table.whole())
        return
    form = run.config["format"]
    size = _size_of(table, form)
    if size > _LARGE:
        could_be_fewer = run.config["params"] == "all" and run.config["task"] != "simulate"
        fewer = "params=fitted keeps only the weights that have an event, and " if could_be_fewer else ""
        run.note(
            f"params.{form} will have {table.height:,} rows and take about {size / 1e6:,.0f} MB. To write less, "
            f"{fewer}params=false leaves the table out."
        )
    progress = Progress("Writing parameters", table.height, " rows")
    with progress, atomic(run.path(f"params.{form}")) as scratch, scratch.open("wb") as file:
        frames = _counted(table.frames(), progress)
        try:
            if form == "parquet":  # such a file cannot be added to, so polars draws the pieces itself as it writes
                register_io_source(lambda *_: frames, schema=table.head(0).schema).sink_parquet(file)
            else:
                _write_csv(frames, file)
        except pl.exceptions.ComputeError as error:  # as polars reports a full disk
            raise OSError(str(error)) from None


def _size_of(table: Pieces, form: str) -> float:
    """In bytes, roughly."""
    sample = table.whole(every=table.height // _SAMPLED_ROWS)
    written = io.BytesIO()
    if form == "parquet":
        sample.write_parquet(written)
    else:
        sample.write_csv(written)
    return len(written.getvalue()) * table.height / sample.height


def _counted(frames: Iterator[pl.DataFrame], progress: Progress) -> Iterator[pl.DataFrame]:
    for frame in frames:
        yield frame
        progress.advance(by=frame.height)


def _write_csv(frames: Iterator[pl.DataFrame], file: IO[bytes]) -> None:
    for number, frame in enumerate(frames):
        texts = in_threads(escape_formulas, [column for column in frame if column.dtype == pl.String])
        names = dict(zip(frame.columns, escape_formulas(pl.Series(frame.columns)), strict=True))
        frame.with_columns(texts).rename(names).write_csv(file, include_header=number == 0)
