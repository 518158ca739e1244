"""Events as a reader found them: typed, but not yet sorted or checked against each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.reading.tables.cells.ids import parse_ids
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import in_threads
from coevolve_torch.trace.kinds import FOLLOW, KINDS, RETWEET, UNFOLLOW
from coevolve_torch.trace.selection import renumbered
from coevolve_torch.trace.stamps import Stamps, join_stamps

_MISSING = ["NA", "N/A", "NULL", "null", "None", "nan", "NaN", "\\N"]


@dataclass(frozen=True)
class Log:
    """`user` and `source` are positions in `ids`, which may repeat an id. `place` names a row's file and line.

    `posts` has each row's own post and the one that it `refers` to, where sources are still to be found (-1). `labels`
    are the file's names for the user and the source.
    """

    stamps: Stamps
    kind: Array
    ids: pl.Series
    user: Array
    source: Array
    name: str
    place: Callable[[int], str]
    parent: Array | None = None
    via: pl.Series | None = None
    posts: pl.DataFrame | None = None
    labels: tuple[str, str] = ("", "")
    interactions: bool = False  # rows have no kinds, so each pair's first also becomes a follow
    two_mode: bool = False
    start: Fraction | None = None  # of the observation, if earlier rows are only history

    def take(self, rows: Array) -> "Log":
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in ("stamps", "kind", "user", "source")},
            **{name: part[rows] for name in ("via", "posts") if (part := getattr(self, name)) is not None},
            place=lambda row: self.place(int(rows[row])),
            parent=None if self.parent is None else renumbered(self.parent, rows),
        )


def log_from_table(table: Table, stamps: Stamps, kind: Array, *, later: Array | None = None) -> Log:
    """Type the user and source columns. Rows flagged as `later` may lack a source, which is then -1."""
    (user_ids, user), (source_ids, source) = in_threads(partial(parse_ids, table), ("user", "source"))
    if (user < 0).any():
        table.refuse(int(np.argmax(user < 0)), "the user is empty. Fill it in, or remove the row.")
    paired = (kind == RETWEET) | (kind == FOLLOW) | (kind == UNFOLLOW)
    if not table.verbatim and (missing := source_ids.is_in(_MISSING)).any():  # as R and SQL write an empty cell
        empty = np.append(missing.to_numpy(), False)[source] & ~paired
        source, used = np.where(empty, -1, source), np.bincount(source[~empty] + 1, minlength=len(missing) + 1)[1:] > 0
        source, source_ids = (
            np.append(np.cumsum(used, dtype=np.int32) - 1, np.int32(-1))[source],
            source_ids.filter(used),
        )
    if (lacking := paired & (source < 0) & (True if later is None else ~later)).any():
        row = int(np.argmax(lacking))
        table.refuse(row, f"a {KINDS[kind[row]]} needs a source. Fill it in, or remove the row.")
    source = np.where(source < 0, user if later is None else np.where(later, -1, user), source + len(user_ids))
    ids = pl.concat([user_ids.alias("id"), source_ids.alias("id")])
    return Log(stamps, kind, ids, user, source, table.name, lambda row: f"{table.name}, {table.place(row)}")


def _opening(log: Log) -> Fraction | None:
    return log.start or (log.stamps.exact(int(np.argmin(log.stamps.values))) if len(log.kind) else None)


def join_logs(logs: Sequence[Log]) -> Log:
    if len(logs) == 1:
        return logs[0]
    id_starts = np.cumsum([0, *(len(log.ids) for log in logs)], dtype=np.int32)
    row_starts = np.cumsum([0, *(len(log.kind) for log in logs)])

    def place(row: int) -> str:
        part = int(np.searchsorted(row_starts, row, "right")) - 1
        return logs[part].place(row - int(row_starts[part]))

    def shifted(columns: Sequence[Array], starts: Array) -> Array:
        return np.concatenate(
            [np.where(c < 0, -1, c + start) for c, start in zip(columns, starts, strict=False)]
        ).astype(np.int32)

    sizes, extras = [len(log.kind) for log in logs], dict[str, Any]()
    if any(log.parent is not None for log in logs):
        parents = [np.full(n, -1) if log.parent is None else log.parent for log, n in zip(logs, sizes, strict=True)]
        extras["parent"] = shifted(parents, row_starts)
    for name in ("via", "posts"):
        if known := [part for log in logs if (part := getattr(log, name)) is not None]:
            parts = [getattr(log, name) for log in logs]
            extras[name] = pl.concat([known[0].clear(n) if p is None else p for p, n in zip(parts, sizes, strict=True)])
    return Log(
        join_stamps([log.stamps for log in logs]),
        np.concatenate([log.kind for log in logs]),
        pl.concat([log.ids for log in logs]),
        shifted([log.user for log in logs], id_starts),
        shifted([log.source for log in logs], id_starts),
        f"{logs[0].name} and {len(logs) - 1} more",
        place,
        **extras,
        labels=logs[0].labels,
        interactions=all(log.interactions for log in logs),
        two_mode=any(log.two_mode for log in logs),
        start=min(filter(None, map(_opening, logs))) if any(log.start for log in logs) else None,
    )
