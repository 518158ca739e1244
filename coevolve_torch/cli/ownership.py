"""Which files in a folder an earlier run wrote. No other file is ever replaced or removed.

A run enters each name in a ledger before it writes the file, and the content's digest when it ends. Runs of the first
release have no ledger; their metrics.json lists their files.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from coevolve_torch.support.errors import CoevolveError, check_version
from coevolve_torch.support.files import read_json, write_json
from coevolve_torch.support.placement import attempt

LEDGER, CHECKPOINT, FORMAT_VERSION = ".coevolve/files.json", "checkpoint.safetensors", 1
# Files that say what they are, by words near their start.
_MARKS = {
    CHECKPOINT: (b'"kind":"checkpoint"',),
    "report.html": (b"<title>COEVOLVE report</title>",),
    "failure.json": (b'{\n "error":', b'"overrides":'),
    "sweep.csv": (b"job,", b"error"),
    "multirun.yaml": (b"hydra:\n",),
}


def bears_our_mark(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        head = file.read(1 << 20).replace(b"\r\n", b"\n")
        return path.name in _MARKS and all(mark in head for mark in _MARKS[path.name])
    return False


def refuse_hers(path: Path) -> CoevolveError:
    return CoevolveError(
        f"{path} was not written by an earlier run, or has been changed since, so it is never replaced. Choose another "
        "out=, or move the file."
    )


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.folder, self.is_old = folder, not (folder / LEDGER).is_file()
        found: dict[str, Any] = {"files": dict.fromkeys(self._listed_in_metrics())}
        if not self.is_old:
            found = read_json(folder / LEDGER)
            check_version(folder / LEDGER, found.get("format_version"), FORMAT_VERSION)
        self.job, self.finished = found.get("job"), found.get("finished", bool(found["files"]))
        self.digests: dict[str, str | None] = {name: d for name, d in dict(found["files"]).items() if _is_within(name)}

    def _listed_in_metrics(self) -> list[str]:
        with suppress(CoevolveError):
            found = read_json(self.folder / "metrics.json")
            if {"task", "format_version", "version"} <= found.keys() and isinstance(found.get("files"), list):
                return [*map(str, found["files"]), "config.yaml", "metrics.json"]
        return []

    def present(self) -> list[str]:
        names = dict.fromkeys([*self.digests, *[CHECKPOINT] * bears_our_mark(self.folder / CHECKPOINT)])
        return [name for name in names if (self.folder / name).is_file()]

    def owns(self, name: str) -> bool:
        path = self.folder / name
        if path.is_symlink() or not path.is_file():
            return False
        if name in self.digests:
            return self.digests[name] is None or self.digests[name] == _digest(path)
        return bears_our_mark(path)

    def is_requeued(self, settings: str | None = None) -> bool:
        """Whether this very job was here before, with these settings."""
        now = attempt()
        if now is None or not self.job or self.job[0] != now.name or settings not in (None, self.job[2]):
            return False
        return not self.finished if now.restarts is None else now.restarts != self.job[1] and now.restarts > 0

    def begin(self, settings: str) -> None:
        self.job, self.finished = None if (now := attempt()) is None else [*now, settings], False

    def check(self, name: str) -> None:
        if ((path := self.folder / name).exists() or path.is_symlink()) and not self.owns(name):
            raise refuse_hers(path)

    def claim(self, name: str) -> Path:
        self.check(name)
        if self.digests.get(name, "") is not None or self.is_old:
            self.digests[name] = None
            self.save()
        return self.folder / name

    def remove(self, name: str) -> None:
        if self.owns(name):
            (self.folder / name).unlink()
        self.digests.pop(name, None)

    def seal(self) -> None:
        """From now on, a file whose content changes is the user's."""
        kept = {name: digest for name, digest in self.digests.items() if (self.folder / name).is_file()}
        self.digests = {name: digest or _digest(self.folder / name) for name, digest in kept.items()}
        self.save()

    def save(self) -> None:
        record = {"format_version": FORMAT_VERSION, "job": self.job, "finished": self.finished, "files": self.digests}
        write_json(self.folder / LEDGER, record)
        self.is_old = False


def settings_digest(config: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(config, sort_keys=True, default=str).encode()).hexdigest()[:16]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_within(name: str) -> bool:
    return (
        not PurePosixPath(name).is_absolute() and ".." not in PurePosixPath(name).parts and not set(name) & set("\\:")
    )
