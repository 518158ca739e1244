"""Events as a reader found them: typed, but not yet sorted or checked against each other."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from coevolve_torch.data.cells import parse_ids, parse_kinds
from coevolve_torch.data.kinds import FOLLOW, KINDS, RETWEET, UNFOLLOW
from coevolve_torch.data.table import Table
from coevolve_torch.data.times import Stamps, join_stamps
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import in_threads
from coevolve_torch.support.errors import CoevolveError

# What can be wrong with a record, as the summary words it.
FAULTS = {
    "self_follows": "follows or unfollows of oneself",
    "follows_of_live_links": "follows of a link that already held",
    "unfollows_of_no_link": "unfollows of a link that did not hold",
    "missing_originals": "retweets whose original is missing",
    "broken_lines": "broken lines",
    "absent_users": "events of a user before she joined or after she left",
    "bad_initial_links": "initial links that are repeated, to oneself, or of a user who joins later",
}
# What is left out or changed by rule, with nothing wrong in the file.
ADJUSTMENTS = {
    "self_retweets": "retweets of oneself, read as tweets",
    "identical_rows": "rows identical to another, kept",
    "repeated_records": "repeated records, dropped by their id",
    "other_records": "records of other kinds, skipped",
    "cancelled": "follows and unfollows of one pair at one instant, which cancel",
    "after_end": "events after the window's end, left out",
    "filtered_events": "events of users outside the filter, left out",
    "filtered_links": "initial links of users outside the filter, left out",
}


@dataclass
class Tally:
    """Counts of all that was dropped or changed, and remarks for the summary."""

    strict: bool = False
    counts: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def add(self, what: str, count: int, first: Callable[[], str] = str) -> None:
        """Count; in strict mode refuse a fault, at the place that `first` names."""
        if count and self.strict and what in FAULTS:
            raise CoevolveError(
                f"{first()}: strict reading refuses {FAULTS[what]}. Mend the file, or set data.strict=false to "
                "drop and count them."
            )
        if count:
            self.counts[what] += int(count)

    def flag(self, what: str, flags: Array, place: Callable[[int], str]) -> None:
        self.add(what, int(np.count_nonzero(flags)), lambda: place(int(np.argmax(flags))))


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
