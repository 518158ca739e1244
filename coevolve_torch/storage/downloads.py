"""Files that are fetched once, verified, and kept in a cache."""

import http.client
import os
import urllib.request
from collections.abc import Callable
from pathlib import Path

from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike, atomic

_MAX_BYTES = 64 << 20


def cache_folder(name: str, folder: PathLike | None) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "coevolve_torch" / name
    return cache if folder is None else Path(folder).expanduser()


def fetch(path: Path, url: str, fault: Callable[[bytes], str | None], wanted: str) -> bytes:
    """`fault` says what is wrong with the content, if anything. `wanted` is what to get by other means."""
    cached = path.is_file()
    try:
        if cached:
            content = path.read_bytes()
        else:
            with urllib.request.urlopen(url, timeout=30) as response:
                content = response.read(_MAX_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise CoevolveError(f"Cannot download {path.name} ({error}). Get {wanted} in {path.parent}.") from None
    if found := fault(content):
        remedy = "Delete it, and it will be downloaded again." if cached else "Try again."
        raise CoevolveError(f"{path if cached else 'The download of ' + path.name} {found}. {remedy}")
    if not cached:
        with atomic(path) as scratch:
            scratch.write_bytes(content)
    return content
