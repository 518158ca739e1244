"""Public traces, downloaded on first use."""

import gzip
import hashlib
import io
import pickle
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, Unpack

import numpy as np

from coevolve_torch.reading.formats.gharchive import GITHUB_KINDS
from coevolve_torch.storage.downloads import cache_folder, fetch
from coevolve_torch.storage.made_up import made_up_trace
from coevolve_torch.storage.opening import ReadingOptions, read_trace
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike
from coevolve_torch.trace.trace import Trace

__all__ = ["enron", "example", "github2013", "uci"]

_URL = "https://raw.githubusercontent.com/uoguelph-mlrg/LDG/203695748fb6d12cef40a801e634fbdab5e23692/Github"
_CHECKSUMS = {
    "github_284users_events_2013.pkl": "e3825d8359391978225d62d150023949b5dd75575457bc6cc0b85ff3f2d12b03",
    "github_284users_follow_2011_2012.pkl": "bb39257dbc0b0354d0d654849605cc040c67fad80108f14d3a851f67f8936262",
}
_LAST_FOLLOW_RECORD = 1385164800
_CREDIT = "Data collected by GH Archive and selected by Knyazev, Augusta and Taylor (arXiv:1909.10367)."
_EARLIEST = 631152000  # 1990


class _Published(NamedTuple):
    url: str
    order: list[int]  # the columns of the user, the source and the time
    size: tuple[int, int]  # rows and users
    credit: str


_INTERACTIONS = {
    "uci": _Published(
        "https://snap.stanford.edu/data/CollegeMsg.txt.gz",
        [0, 1, 2],
        (59_835, 1_899),
        "Data of Panzarasa, Opsahl and Carley (2009), published by SNAP as CollegeMsg.",
    ),
    "enron": _Published(
        "https://www.cis.jhu.edu/~parky/Enron/execs.email.linesnum",
        [1, 2, 0],
        (125_235, 184),
        "Data of Priebe, Conroy, Marchette and Park (2005).",
    ),
}


def example(seed: int = 0) -> Trace:
    """A made-up network of 200 users over 60 days, which needs no file and no download.

    Posts are passed on, and their authors followed, within hours of being seen, and now and then by chance. Each
    user has an `age`, which has no effect.

    Args:
        seed: Another seed makes another network.

    Returns:
        A trace of about 9,000 events.

    Examples:
        >>> print(ct.datasets.example())
    """
    return made_up_trace(200, seed)


def github2013(folder: PathLike | None = None, **reading: Unpack[ReadingOptions]) -> Trace:
    """282 GitHub users over 326 days, collected by GH Archive and selected by Knyazev, Augusta and Taylor.

    A retweet is a star or fork of the source's repository, and a tweet is any other activity.

    Args:
        folder: Where the files are kept, and looked for first; by default under your cache.
        **reading: Further arguments of `read_trace`.

    Returns:
        The trace, downloaded on first use.

    Examples:
        >>> trace = ct.datasets.github2013()  # doctest: +SKIP
    """
    home = cache_folder("github2013", folder)
    activity, earlier = (_unpickle(_fetch(home / name, checksum)) for name, checksum in _CHECKSUMS.items())
    events, links = _convert(activity[0], activity[1], earlier)
    trace = read_trace(events, links, **reading)
    return replace(trace, stamps=replace(trace.stamps, dated=True), notes=(*trace.notes, _CREDIT))


def uci(folder: PathLike | None = None, **reading: Unpack[ReadingOptions]) -> Trace:
    """59,835 private messages among 1,899 students (Panzarasa, Opsahl and Carley, 2009).

    Args:
        folder: Where the files are kept, and looked for first; by default under your cache.
        **reading: Further arguments of `read_trace`.

    Returns:
        The trace, read as interactions, and downloaded on first use.

    Examples:
        >>> trace = ct.datasets.uci()  # doctest: +SKIP
    """
    return _interactions("uci", folder, reading)


def enron(folder: PathLike | None = None, **reading: Unpack[ReadingOptions]) -> Trace:
    """125,235 emails among 184 people at Enron (Priebe, Conroy, Marchette and Park, 2005).

    Args:
        folder: Where the files are kept, and looked for first; by default under your cache.
        **reading: Further arguments of `read_trace`.

    Returns:
        The trace, read as interactions, and downloaded on first use.

    Examples:
        >>> trace = ct.datasets.enron()  # doctest: +SKIP
    """
    return _interactions("enron", folder, reading)


def _interactions(name: str, folder: PathLike | None, reading: ReadingOptions) -> Trace:
    """The publishers give no checksums, so a file is checked by its numbers of rows and users."""
    known = _INTERACTIONS[name]

    def rows_of(content: bytes) -> Array:
        text = gzip.GzipFile(fileobj=io.BytesIO(content)).read(64 << 20) if content[:2] == b"\x1f\x8b" else content
        return np.array(text.split(), np.int64).reshape(-1, 3)[:, known.order]

    def fault(content: bytes) -> str | None:
        try:
            rows = rows_of(content)
        except (ValueError, OverflowError, OSError, EOFError, zlib.error):
            return "is not three columns of numbers"
        found = int(np.sum(rows[:, 2] > _EARLIEST)), len(np.unique(rows[:, :2]))
        return (
            None
            if found == known.size
            else "has {:,} rows and {:,} users, not {:,} and {:,}".format(*found, *known.size)
        )

    path = cache_folder(name, folder) / known.url.rpartition("/")[2]
    rows = rows_of(fetch(path, known.url, fault, f"{known.url} and put it"))
    dated = rows[:, 2] > _EARLIEST
    trace = read_trace(dict(zip(("user", "source", "time"), rows[dated].T, strict=True)), **reading)
    undated = [f"{np.sum(~dated):,} rows dated before 1990 were left out, as in DyGLib."] * (not dated.all())
    return replace(trace, notes=(*trace.notes, *undated, known.credit))


def _fetch(path: Path, checksum: str) -> bytes:
    def fault(content: bytes) -> str | None:
        return None if hashlib.sha256(content).hexdigest() == checksum else "has the wrong checksum"

    return fetch(path, f"{_URL}/{path.name}", fault, f"{' and '.join(_CHECKSUMS)} from {_URL}/ and put them")


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise CoevolveError(f"The data set's file asks to load {module}.{name}, and only plain data is allowed.")


def _unpickle(content: bytes) -> Any:
    return _PlainUnpickler(io.BytesIO(content)).load()


def _convert(activity: dict[Any, Any], codes: dict[str, int], earlier: dict[Any, Any]) -> tuple[list[Any], list[Any]]:
    """Events and initial links, as rows."""
    kinds = {codes.get(name): kind for name, kind in GITHUB_KINDS.items()}
    links = {
        (str(user), str(record["login"]))
        for user, records in earlier.items()
        for record in records
        if user in activity and record["login"] in activity and record["login"] != user
    }
    rows = set()
    for user, records in activity.items():
        for record in records:
            time, kind = int(record["created_at"]), kinds.get(record["type"], "tweet")
            if time < _LAST_FOLLOW_RECORD and (kind == "tweet" or record["login"] != user):
                rows.add((time, kind, str(user), str(user if kind == "tweet" else record["login"])))
    events, live = [], set(links)
    for row in sorted(rows):
        if row[1] != "follow" or row[2:] not in live:
            events.append(row)
        if row[1] == "follow":
            live.add(row[2:])
    return events, sorted(links)
