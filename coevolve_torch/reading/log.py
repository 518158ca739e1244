"""Events as a reader found them: typed, but not yet sorted or checked against each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import TypeVar

import numpy as np
import polars as pl

from coevolve_torch.reading.tables.cells.ids import flags_by_row, keep_ids, parse_ids
from coevolve_torch.reading.tables.cells.placeholders import MISSING_MARKS
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.threads import in_threads
from coevolve_torch.trace.frames import ids_at
from coevolve_torch.trace.kinds import FOLLOW, KINDS, RETWEET, UNFOLLOW
from coevolve_torch.trace.selection import renumbered
from coevolve_torch.trace.stamps import Stamps, join_stamps
from coevolve_torch.trace.trace import locate_ids

Place = Callable[[int], str]  # from a row to its file and line
_Rows = TypeVar("_Rows", pl.Series, pl.DataFrame)
_NO_SOURCE = [*MISSING_MARKS, "N/A"]


@dataclass(frozen=True)
class Posts:
    """Each row's post: `codes` are positions in `ids`, which may repeat an id, or -1 for none."""

    ids: pl.Series
    codes: Array

    @staticmethod
    def of(text: pl.Series) -> "Posts":
        """From each row's id, or null."""
        ids = text.drop_nulls().unique(maintain_order=True).alias("post")
        return Posts(ids, locate_ids(text, ids))

    def __getitem__(self, rows: Array) -> "Posts":
        return Posts(self.ids, self.codes[rows])

    def text(self) -> pl.Series:
        return ids_at(self.ids, self.codes)

    def without(self, rows: Array) -> "Posts":
        """These rows, given as flags or positions, name none."""
        codes = self.codes.copy()
        codes[rows] = -1
        return Posts(self.ids, codes)

    def among(self, ids: pl.Series) -> "Posts":
        """As positions in other `ids`, which are distinct."""
        return Posts(ids, np.append(locate_ids(self.ids, ids), np.int32(-1))[self.codes])

    def merged(self) -> "Posts":
        """With each id once."""
        return self.among(self.ids.unique(maintain_order=True))


@dataclass(frozen=True)
class Log:
    """`user` and `source` are positions in `ids`, which may repeat an id. `place` names a row's file and line.

    A source that is still to be found is -1. `references` has each row's own `id`, the one that it `refers` to, whether
    that is the `direct` parent, whether a row `may_repeat`, and whether its id is `versioned`,
    so that an edit has it too. `labels` are the file's names for the user and the
    source.
    """

    stamps: Stamps
    kind: Array
    ids: pl.Series
    user: Array
    source: Array
    name: str
    place: Place
    parent: Array | None = None  # the row that a retweet passed on, or -1
    via: pl.Series | None = None
    references: pl.DataFrame | None = None
    post: Posts | None = None
    post_column: str = ""  # the file's name for it, if that alone says that it holds posts
    post_chosen: bool = False  # the user has named the column, so it overrules the sources
    first_writes: bool = False  # rows have only a post, so its earliest is the tweet
    features: pl.DataFrame | None = None
    labels: tuple[str, str] = ("", "")
    interactions: bool = False  # rows have no kinds, so each pair's first also becomes a follow
    two_mode: bool = False
    start: Fraction | None = None  # of the observation, if earlier rows are only history
    end: Fraction | None = None  # of the observation, if it is known to outlast the rows
    initial: Array | None = None  # flags the follows that are no events, but links from before the observation

    def take(self, rows: Array) -> "Log":
        return replace(
            self,
            stamps=self.stamps[rows],
            kind=self.kind[rows],
            user=self.user[rows],
            source=self.source[rows],
            place=lambda row: self.place(int(rows[row])),
            parent=None if self.parent is None else renumbered(self.parent, rows),
            via=None if self.via is None else self.via[rows],
            references=None if self.references is None else self.references[rows],
            post=None if self.post is None else self.post[rows],
            features=None if self.features is None else self.features[rows],
            initial=None if self.initial is None else self.initial[rows],
        )

    def keep(self, flags: Array) -> "Log":
        return self if flags.all() else self.take(np.flatnonzero(flags))


def are_paired(kind: Array) -> Array:
    """Flag the events that have a source beside their user."""
    return (kind == RETWEET) | (kind == FOLLOW) | (kind == UNFOLLOW)


def log_from_table(table: Table, stamps: Stamps, kind: Array, *, later: Array | None = None) -> Log:
    """Type the user and source columns. Rows flagged as `later` may lack a source, which is then -1."""
    (user_ids, user), (source_ids, source) = in_threads(partial(parse_ids, table), ("user", "source"))
    if (user < 0).any():
        table.refuse(int(np.argmax(user < 0)), "the user is empty. Fill it in, or remove the row.")
    paired = are_paired(kind)
    if not table.verbatim:
        source_ids, source = _without_missing_marks(source_ids, source, paired)
    lacking = paired & (source < 0)
    if later is not None:
        lacking &= ~later
    if lacking.any():
        row = int(np.argmax(lacking))
        table.refuse(row, f"a {KINDS[kind[row]]} needs a source. Fill it in, or remove the row.")
    if_empty = user if later is None else np.where(later, -1, user)
    source = np.where(source < 0, if_empty, source + len(user_ids))
    ids = pl.concat([user_ids.alias("id"), source_ids.alias("id")])
    return Log(stamps, kind, ids, user, source, table.name, table.full_place)


def _without_missing_marks(ids: pl.Series, source: Array, paired: Array) -> tuple[pl.Series, Array]:
    """A mark such as NA is an empty cell where no source is needed. Elsewhere it is somebody's id."""
    marks = ids.is_in(_NO_SOURCE)
    if not marks.any():
        return ids, source
    source = np.where(flags_by_row(marks, source) & ~paired, -1, source)
    used = np.bincount(source + 1, minlength=len(ids) + 1)[1:] > 0
    return keep_ids(ids, source, used)


def join_logs(logs: Sequence[Log]) -> Log:
    """One after the other. Rows keep their places."""
    if len(logs) == 1:
        return logs[0]
    sizes = [len(log.kind) for log in logs]
    row_starts = np.cumsum([0, *sizes])
    id_starts = np.cumsum([0, *(len(log.ids) for log in logs)], dtype=np.int32)

    def place(row: int) -> str:
        part = int(np.searchsorted(row_starts, row, "right")) - 1
        return logs[part].place(row - int(row_starts[part]))

    parent = None
    if any(log.parent is not None for log in logs):
        parents = [np.full(len(log.kind), -1) if log.parent is None else log.parent for log in logs]
        parent = _joined_positions(parents, row_starts)
    start = None
    if any(log.start is not None for log in logs):
        start = min(opening for opening in map(_opening, logs) if opening is not None)
    return Log(
        stamps=join_stamps([log.stamps for log in logs]),
        kind=np.concatenate([log.kind for log in logs]),
        ids=pl.concat([log.ids for log in logs]),
        user=_joined_positions([log.user for log in logs], id_starts),
        source=_joined_positions([log.source for log in logs], id_starts),
        name=f"{logs[0].name} and {len(logs) - 1} more",
        place=place,
        parent=parent,
        via=_joined_optional([log.via for log in logs], sizes),
        references=_joined_optional([log.references for log in logs], sizes),
        post=_joined_posts(logs),
        post_column=next((log.post_column for log in logs if log.post_column), ""),
        first_writes=any(log.first_writes for log in logs),
        features=_joined_features(logs),
        labels=logs[0].labels,
        interactions=all(log.interactions for log in logs),
        two_mode=any(log.two_mode for log in logs),
        start=start,
        end=_joined_end(logs),
        initial=_joined_flags([log.initial for log in logs], sizes),
    )


def _joined_positions(parts: Sequence[Array], starts: Array) -> Array:
    """Each part's positions count from its own start. A -1 stays."""
    shifted = [np.where(part < 0, -1, part + start) for part, start in zip(parts, starts, strict=False)]
    return np.concatenate(shifted).astype(np.int32)


def _joined_optional(parts: Sequence[_Rows | None], sizes: Sequence[int]) -> _Rows | None:
    """With nulls for the parts that are None, unless all are."""
    known = next((part for part in parts if part is not None), None)
    if known is None:
        return None
    return pl.concat([known.clear(size) if part is None else part for part, size in zip(parts, sizes, strict=True)])


def _joined_flags(parts: Sequence[Array | None], sizes: Sequence[int]) -> Array | None:
    if all(part is None for part in parts):
        return None
    return np.concatenate(
        [np.zeros(size, bool) if part is None else part for part, size in zip(parts, sizes, strict=True)]
    )


def _joined_end(logs: Sequence[Log]) -> Fraction | None:
    """The last that any observes, if one says when it ends."""
    ends = [log.end for log in logs if log.end is not None]
    latest = [log.stamps.exact(int(np.argmax(log.stamps.values))) for log in logs if ends and len(log.kind)]
    return max([*ends, *latest], default=None)


def _joined_posts(logs: Sequence[Log]) -> Posts | None:
    if all(log.post is None for log in logs):
        return None
    parts = [log.post or Posts(pl.Series([], dtype=pl.String), np.full(len(log.kind), -1)) for log in logs]
    starts = np.cumsum([0, *(len(part.ids) for part in parts)])
    ids = pl.concat([part.ids.alias("post") for part in parts])
    return Posts(ids, _joined_positions([part.codes for part in parts], starts))


def _joined_features(logs: Sequence[Log]) -> pl.DataFrame | None:
    """With nulls where a file lacks a column."""
    known = [log.features for log in logs if log.features is not None]
    if not known:
        return None
    frames = [known[0].clear(len(log.kind)) if log.features is None else log.features for log in logs]
    try:
        return pl.concat(frames, how="diagonal_relaxed")
    except pl.exceptions.PolarsError:
        raise CoevolveError(
            f"{logs[0].name} and the other files of events have features of one name and several shapes. "
            "Give vectors of one length in all."
        ) from None


def _opening(log: Log) -> Fraction | None:
    """When its observation starts: as it says, or else at its earliest event."""
    if log.start is not None:
        return log.start
    return log.stamps.exact(int(np.argmin(log.stamps.values))) if len(log.kind) else None
