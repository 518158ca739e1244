"""Public traces, downloaded on first use."""

import hashlib
import http.client
import io
import os
import pickle
import urllib.request
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn, Unpack

from coevolve_torch.data.formats.gharchive import GITHUB_KINDS
from coevolve_torch.data.reading import ReadingOptions, read_trace
from coevolve_torch.data.trace import Trace
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike, atomic

__all__ = ["github2013"]

_URL = "https://raw.githubusercontent.com/uoguelph-mlrg/LDG/203695748fb6d12cef40a801e634fbdab5e23692/Github"
_CHECKSUMS = {
    "github_284users_events_2013.pkl": "e3825d8359391978225d62d150023949b5dd75575457bc6cc0b85ff3f2d12b03",
    "github_284users_follow_2011_2012.pkl": "bb39257dbc0b0354d0d654849605cc040c67fad80108f14d3a851f67f8936262",
}
_MAX_BYTES = 64 << 20
_LAST_FOLLOW_RECORD = 1385164800
_CREDIT = "Data collected by GH Archive and selected by Knyazev, Augusta and Taylor (arXiv:1909.10367)."


def github2013(folder: PathLike | None = None, **reading: Unpack[ReadingOptions]) -> Trace:
    """282 GitHub users over 326 days, collected by GH Archive and selected by Knyazev, Augusta and Taylor.

    A retweet is a star or fork of the source's repository, and a tweet is any other activity. The files are kept in
    `folder`, by default under the user's cache. Other keywords go to `read_trace`.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "coevolve_torch" / "github2013"
    home = cache if folder is None else Path(folder).expanduser()
    activity, earlier = (_unpickle(_fetch(home / name, checksum)) for name, checksum in _CHECKSUMS.items())
    events, links = _convert(activity[0], activity[1], earlier)
    trace = read_trace(events, links, **reading)
    return replace(trace, stamps=replace(trace.stamps, dated=True), notes=(*trace.notes, _CREDIT))


def _fetch(path: Path, checksum: str) -> bytes:
    cached = path.is_file()
    try:
        if cached:
            content = path.read_bytes()
        else:
            with urllib.request.urlopen(f"{_URL}/{path.name}", timeout=30) as response:
                content = response.read(_MAX_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise CoevolveError(
            f"Cannot download {path.name} ({error}). Get {' and '.join(_CHECKSUMS)} from {_URL}/ and put them in "
            f"{path.parent}."
        ) from None
    if hashlib.sha256(content).hexdigest() != checksum:
        remedy = "Delete it, and it will be downloaded again." if cached else "Try again."
        raise CoevolveError(f"{path if cached else 'The download of ' + path.name} has the wrong checksum. {remedy}")
    if not cached:
        with atomic(path) as scratch:
            scratch.write_bytes(content)
    return content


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
