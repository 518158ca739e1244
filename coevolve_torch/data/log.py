"""Events as a reader found them: typed, but not yet sorted or checked against each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from coevolve_torch.data.kinds import FOLLOW, KINDS, RETWEET, UNFOLLOW
from coevolve_torch.data.stamps import Stamps, join_stamps
from coevolve_torch.data.tables.cells import parse_ids, parse_kinds
from coevolve_torch.data.tables.table import Table
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import in_threads


@dataclass(frozen=True)
class Log:
    """`user` and `source` are positions in `ids`, which may repeat an id. `place` names a row's file and line."""

    stamps: Stamps
    kind: Array
    ids: pl.Series
    user: Array
    source: Array
    name: str
    place: Callable[[int], str]
    parent: Array | None = None


def log_from_table(table: Table, stamps: Stamps, kind: Array | None = None) -> Log:
    """Type the user, source and (unless given) kind columns."""
    kind = parse_kinds(table) if kind is None else kind
    (user_ids, user), (source_ids, source) = in_threads(partial(parse_ids, table), ("user", "source"))
    if (user < 0).any():
        table.refuse(int(np.argmax(user < 0)), "the user is empty. Fill it in, or remove the row.")
    paired = (kind == RETWEET) | (kind == FOLLOW) | (kind == UNFOLLOW)
    if (lacking := paired & (source < 0)).any():
        row = int(np.argmax(lacking))
        table.refuse(row, f"a {KINDS[kind[row]]} needs a source. Fill it in, or remove the row.")
    source = np.where(source < 0, user, source + len(user_ids))
    ids = pl.concat([user_ids.alias("id"), source_ids.alias("id")])
    return Log(stamps, kind, ids, user, source, table.name, lambda row: f"{table.name}, {table.place(row)}")


def join_logs(logs: Sequence[Log]) -> Log:
    if len(logs) == 1:
        return logs[0]
    id_starts = np.cumsum([0, *(len(log.ids) for log in logs)], dtype=np.int32)
    row_starts = np.cumsum([0, *(len(log.kind) for log in logs)])

    def place(row: int) -> str:
        part = int(np.searchsorted(row_starts, row, "right")) - 1
        return logs[part].place(row - int(row_starts[part]))

    return Log(
        join_stamps([log.stamps for log in logs]),
        np.concatenate([log.kind for log in logs]),
        pl.concat([log.ids for log in logs]),
        np.concatenate([log.user + start for log, start in zip(logs, id_starts, strict=False)]),
        np.concatenate([log.source + start for log, start in zip(logs, id_starts, strict=False)]),
        f"{logs[0].name} and {len(logs) - 1} more",
        place,
    )
