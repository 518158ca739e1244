"""Files that are fetched once, verified, and kept in a cache."""

import http.client
import os
import urllib.request
from collections.abc import Callable
from pathlib import Path

from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike, atomic

MAX_BYTES = 64 << 20  # far above any of our data sets, so that a wrong address cannot fill the memory
_TIMEOUT = 30  # seconds of silence from the server: long for a slow one, short for a machine that is offline


def cache_folder(name: str, folder: PathLike | None) -> Path:
    """The caller's folder, or else the data set's own in the user's cache."""
    if folder is not None:
        return Path(folder).expanduser()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "coevolve_torch" / name


def fetch(path: Path, url: str, fault: Callable[[bytes], str | None], wanted: str) -> bytes:
    """The content of `path`, downloaded if it is not there.

    `fault` says what is wrong with the content, if anything. `wanted` is what to get by other means.
    """
    cached = path.is_file()
    try:
        if cached:
            content = path.read_bytes()
        else:
            with urllib.request.urlopen(url, timeout=_TIMEOUT) as response:
                content = response.read(MAX_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise CoevolveError(f"Cannot download {path.name} ({error}). Get {wanted} in {path.parent}.") from None
    wrong = fault(content)
    if wrong and cached:
        raise CoevolveError(f"{path} {wrong}. Delete it, and it will be downloaded again.")
    if wrong:
        raise CoevolveError(f"The download of {path.name} {wrong}. Try again.")
    if not cached:
        with atomic(path) as scratch:
            scratch.write_bytes(content)
    return content
