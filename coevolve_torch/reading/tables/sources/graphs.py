"""NetworkX graphs, SciPy matrices and PyTorch Geometric's TemporalData, as tables. None of those is imported here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.reading.tables.sources.frames import as_series
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import KINDS


def is_graph(source: Any) -> bool:
    return hasattr(source, "is_directed") and hasattr(source, "nodes")


def is_matrix(source: Any) -> bool:
    return hasattr(source, "tocoo")


def graph_rows(graph: Any, links: bool) -> list[dict[str, Any]] | dict[str, list[Any]]:
    """A row for each edge. As `links`, an undirected edge goes both ways; as events, each of its times is one."""
    rows = []
    for user, source, data in graph.edges(data=True):
        cells = {str(key): value for key, value in data.items() if key not in ("user", "source")}
        listed = [key for key, value in cells.items() if isinstance(value, list | tuple | np.ndarray)]
        row = {"user": str(user), "source": str(source)} | {k: v for k, v in cells.items() if k not in listed}
        if links:
            rows += [row] + [row | {"user": row["source"], "source": row["user"]}] * (not graph.is_directed())
        else:
            times = [key for key in listed if key.lower().rstrip("s") in ("t", "time", "timestamp", "date")]
            rows += [row | {"time": time} for time in cells[times[0]]] if times else [row]
    return rows or {"user": [], "source": []}


def matrix_links(
    matrix: Any, listed: pl.Series | None, seen: pl.Series, notes: list[str]
) -> tuple[pl.DataFrame, pl.Series]:
    """The links of a square matrix, and the ids of its rows: the `listed` users, its positions, or those `seen`."""
    size = matrix.shape[0]
    ids = pl.int_range(size, eager=True).cast(pl.String)
    if listed is not None and len(listed) == size:
        ids = listed
    elif len(seen) == size and not seen.is_in(ids.implode()).all():
        ids = seen
        notes.append(f"The matrix's rows were taken for the users in sorted order, from {seen[0]!r}.")
    if matrix.shape != (size, size) or (ids is not listed and not seen.is_in(ids.implode()).all()):
        raise CoevolveError(
            f"The matrix of links has the shape {matrix.shape}, and does not say whose each row is. Give a square "
            "one, and the ids of its rows, in order, as users."
        )
    user, source = matrix.nonzero()
    return pl.DataFrame({"user": ids.gather(user), "source": ids.gather(source)}), ids


def temporal_frame(source: Any) -> pl.DataFrame | None:
    """From TemporalData, or a mapping like it. Its `msg` gives the kinds if it is one-hot as we export it."""
    parts = {
        name: source.get(name) if isinstance(source, Mapping) else getattr(source, name, None)
        for name in ("src", "dst", "t", "msg")
    }
    if not all(hasattr(parts[name], "detach") for name in ("src", "dst", "t")):
        return None
    message = parts.pop("msg")
    columns = [as_series(name, values) for name, values in parts.items()]
    if message is not None and tuple(message.shape[1:]) == (len(KINDS),):
        marks = np.asarray(message.detach().cpu())
        if np.array_equal(marks, np.eye(len(KINDS))[marks.argmax(1)]):
            columns.append(pl.Series("kind", KINDS).gather(marks.argmax(1)))
    return pl.DataFrame(columns)
