"""The files of a partitioned trace. In them a user is her row among the distinct ids of users.parquet."""

import hashlib
import io
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.reading.log import Log
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.side_tables import Listing, listing_of
from coevolve_torch.reading.tables.sources.loading import is_path
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.storage.folder import description_of, read_description, users_frame, write_table
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.support.files import write_json
from coevolve_torch.trace.kinds import FOLLOW, JOIN, KINDS, LEAVE, RETWEET, TWEET, UNFOLLOW
from coevolve_torch.trace.selection import take_events
from coevolve_torch.trace.stamps import Stamps
from coevolve_torch.trace.trace import Trace

FORMAT_VERSION, INDEX = 1, "partitions.json"
POSTS, LINKS, PRESENCE = (TWEET, RETWEET), (FOLLOW, UNFOLLOW), (JOIN, LEAVE)
_MOST = 4096
_NAMES = {POSTS: "posts", LINKS: "follows", PRESENCE: "presence"}
_TYPES = {"kind": pl.Int8, "user_row": pl.Int32, "source_row": pl.Int32, "partition": pl.Int32}


def is_partitioned(source: Any) -> bool:
    return is_path(source) and (Path(source).expanduser() / INDEX).is_file()


def check_count(partitions: int) -> None:
    check_number("partitions", partitions, whole=True)
    if partitions > _MOST:
        raise CoevolveError(f"There can be at most {_MOST:,} partitions, not {partitions:,}. A few for each rank do.")


def split_trace_by_source(trace: Trace, count: int) -> tuple[Array, Iterator[Trace]]:
    """Each user's partition, and the partitions."""
    owner = np.arange(len(trace.ids), dtype=np.int32) % count
    lost = {"parents": trace.parent, "via column": trace.via, "features of links": trace.edge_attributes}
    notes = [f"Partitions do not keep the {name}." for name, part in lost.items() if part is not None]
    plain = replace(trace, parent=None, via=None, edge_attributes=None, notes=(*trace.notes, *notes))

    def part(number: int) -> Trace:
        own = take_events(plain, np.flatnonzero(owner[trace.source] == number))
        return replace(own, edges=trace.edges[owner[trace.edges[:, 1]] == number])

    return owner, map(part, range(count))


def write_partitions(owner: Array, parts: Iterable[Trace], path_of: Callable[[str], Path]) -> dict[str, Any]:
    """Each part has all the users, and its own sources' events and links. The last has the counts and notes of all."""
    digests, work, counts = {}, [], dict.fromkeys(KINDS, 0)

    def write(name: str, frame: pl.DataFrame) -> None:
        write_table(frame, path := path_of(name))
        digests[name] = hashlib.sha256(path.read_bytes()).hexdigest()

    for number, trace in enumerate(parts):
        columns = {"ticks": trace.stamps.values, "kind": trace.kind, "user_row": trace.user, "source_row": trace.source}
        events = pl.DataFrame(columns, schema_overrides={name: _TYPES[name] for name in list(columns)[1:]})
        for kinds, name in _NAMES.items():
            write(_name(name, number), events.filter(trace.is_of(*kinds)))
        ends = {"user_row": trace.edges[:, 0], "source_row": trace.edges[:, 1]}
        write(_name("edges", number), pl.DataFrame(ends).cast(pl.Int32))
        work.append(len(trace) + len(trace.edges))
        counts = {kind: counts[kind] + count for kind, count in trace.event_counts().items()}
    write("users.parquet", users_frame(trace))
    write("partitions/sources.parquet", pl.DataFrame({"partition": owner}).cast(pl.Int32))
    index = {"format_version": FORMAT_VERSION, "tables": "parquet", **description_of(trace), "events": counts}
    index |= {"users": len(trace.ids), "tick": str(trace.stamps.tick), "rows": work, "sha256": digests}
    write_json(path_of(INDEX), index)
    return index


def _name(table: str, number: int) -> str:
    return f"partitions/{table}-{number:04}.parquet"


class Partitions:
    """A folder that `write_partitions` wrote. Each file is checked against its digest as it is read."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.index = folder, read_description(folder / INDEX, FORMAT_VERSION)
        try:
            self.rows, self.tick = np.array(self.index["rows"], float), Fraction(self.index["tick"])
            self.counts = {kind: int(self.index["events"][kind]) for kind in KINDS}
            self._digests, self.size = dict(self.index["sha256"]), int(self.index["users"])
        except (KeyError, TypeError, ValueError, ZeroDivisionError):
            raise CoevolveError(f"{folder / INDEX} is damaged. Convert the data again.") from None

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.index, default=str, sort_keys=True).encode()).hexdigest()

    def _read(self, name: str) -> pl.DataFrame:
        path = self.folder / name
        content = path.read_bytes() if path.is_file() else b""
        frame = (
            pl.read_parquet(io.BytesIO(content))
            if hashlib.sha256(content).hexdigest() == self._digests.get(name)
            else None
        )
        limits = {"kind": len(KINDS), "user_row": self.size, "source_row": self.size, "partition": len(self.rows)}
        checked = [] if frame is None or name == "users.parquet" else [c for c in frame if c.name in limits]
        if frame is None or not all(
            c.dtype == _TYPES[c.name] and c.is_between(0, limits[c.name] - 1).all() for c in checked
        ):
            raise CoevolveError(
                f"{path} is missing, or no longer as it was written. Copy it or convert the data again."
            )
        return frame

    def owners(self) -> Array:
        """Each user's partition."""
        return self._read("partitions/sources.parquet")["partition"].to_numpy()

    def users(self) -> tuple[pl.Series, Listing]:
        table = Table(self._read("users.parquet"), str(self.folder / "users.parquet"), verbatim=True)
        ids = table.frame["user"].unique(maintain_order=True)
        if len(ids) != self.size:
            raise CoevolveError(f"{self.folder / INDEX} is damaged. Convert the data again.")
        if table.frame.width == 1:
            return ids, Listing(ids.alias("id"), np.arange(len(ids))[:, None], pl.DataFrame(), table)
        return ids, listing_of(table, ("user",), Reading())

    def events(self, kinds: tuple[int, int], number: int) -> pl.DataFrame:
        """`kinds` is POSTS, LINKS or PRESENCE."""
        return self._read(_name(_NAMES[kinds], number))

    def edges(self, number: int) -> Array:
        return self._read(_name("edges", number)).to_numpy(order="c").reshape(-1, 2)

    def log(self, ids: pl.Series, frames: Iterable[pl.DataFrame]) -> Log:
        ticks, kind, user, source = (column.to_numpy() for column in pl.concat(frames))
        stamps, name = Stamps(ticks, self.tick, self.index["dated"]), str(self.folder)
        return Log(
            stamps, kind, ids.alias("id"), user, source, name, lambda _: name, two_mode=bool(self.index.get("two_mode"))
        )

    def whole(self) -> tuple[Log, Listing, Listing, dict[str, Any]]:
        """As `read_folder` gives them."""
        (ids, users), numbers = self.users(), range(len(self.rows))
        log = self.log(ids, [self.events(kinds, number) for number in numbers for kinds in _NAMES])
        edges = np.concatenate([self.edges(number) for number in numbers])
        return log, users, Listing(log.ids, edges, pl.DataFrame(), users.table), self.index
