"""Which files in a folder an earlier run wrote. No other file is ever replaced or removed.

A run enters each name in a ledger before it writes the file, and the content's digest when it ends. Runs of the first
release have no ledger; their metrics.json lists their files.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from coevolve_torch.support.errors import CoevolveError, check_version
from coevolve_torch.support.files import read_json, write_json
from coevolve_torch.support.placement import attempt

LEDGER = ".coevolve/files.json"
CHECKPOINT = "checkpoint.safetensors"
FORMAT_VERSION = 1
_HEAD = 1 << 20  # bytes in which to look for a mark, so that a huge file of the user's is not read whole
# Files that say what they are, by words near their start.
_MARKS = {
    CHECKPOINT: (b'"kind":"checkpoint"',),
    "report.html": (b"<title>COEVOLVE report</title>",),
    "failure.json": (b'{\n "error":', b'"overrides":'),
    "sweep.csv": (b"job,", b"error"),
    "multirun.yaml": (b"hydra:\n",),
}


def bears_our_mark(path: Path) -> bool:
    """Whether a file says by its content that a run wrote it."""
    if path.name not in _MARKS:
        return False
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD).replace(b"\r\n", b"\n")
    except OSError:
        return False
    return all(mark in head for mark in _MARKS[path.name])


def refuse_hers(path: Path) -> CoevolveError:
    """The error for a file of the user's that is in the way."""
    return CoevolveError(
        f"{path} was not written by an earlier run, or has been changed since, so it is never replaced. Choose another "
        "out=, or move the file."
    )


class _Job(NamedTuple):
    """A launcher's attempt, and the digest of its settings."""

    name: str
    restarts: int | None
    settings: str


class Ledger:
    """A folder's record of the files that runs wrote, and of the latest run.

    `digests` has None for a file that is being written. If the ledger `is_old`, it is not on disk yet.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.is_old = not (folder / LEDGER).is_file()
        found: dict[str, Any]
        if self.is_old:
            found = {"files": dict.fromkeys(self._listed_in_metrics())}
        else:
            found = read_json(folder / LEDGER)
            check_version(folder / LEDGER, found.get("format_version"), FORMAT_VERSION)
        self.job = _Job(*found["job"]) if found.get("job") else None
        self.finished = found.get("finished", bool(found["files"]))
        self.digests: dict[str, str | None] = {
            name: digest for name, digest in dict(found["files"]).items() if _is_within(name)
        }

    def _listed_in_metrics(self) -> list[str]:
        with suppress(CoevolveError):
            found = read_json(self.folder / "metrics.json")
            if {"task", "format_version", "version"} <= found.keys() and isinstance(found.get("files"), list):
                return [*map(str, found["files"]), "config.yaml", "metrics.json"]
        return []

    def present(self) -> list[str]:
        """The files of earlier runs that are still there."""
        names = list(self.digests)
        if CHECKPOINT not in names and bears_our_mark(self.folder / CHECKPOINT):
            names.append(CHECKPOINT)
        return [name for name in names if (self.folder / name).is_file()]

    def owns(self, name: str) -> bool:
        """Whether a run wrote this file, and nobody has changed it since."""
        path = self.folder / name
        if path.is_symlink() or not path.is_file():
            return False
        if name in self.digests:
            return self.digests[name] is None or self.digests[name] == _digest(path)
        return bears_our_mark(path)

    def is_requeued(self, settings: str | None = None) -> bool:
        """Whether this very job was here before, with these settings."""
        now = attempt()
        if now is None or self.job is None or self.job.name != now.name:
            return False
        if settings is not None and settings != self.job.settings:
            return False
        if now.restarts is None:
            return not self.finished
        return now.restarts > 0 and now.restarts != self.job.restarts

    def begin(self, settings: str) -> None:
        """A new run starts. Nothing is saved until it claims a file."""
        now = attempt()
        self.job = None if now is None else _Job(now.name, now.restarts, settings)
        self.finished = False

    def check(self, name: str) -> None:
        """Refuse the name if a file of the user's has it."""
        path = self.folder / name
        if (path.exists() or path.is_symlink()) and not self.owns(name):
            raise refuse_hers(path)

    def claim(self, name: str) -> Path:
        """Enter a file that is about to be written."""
        self.check(name)
        entered = name in self.digests and self.digests[name] is None
        if self.is_old or not entered:
            self.digests[name] = None
            self.save()
        return self.folder / name

    def remove(self, name: str) -> None:
        """Forget the name, and delete the file if it is ours."""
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
    """Whether a name stays inside the folder, on any system."""
    path = PurePosixPath(name)
    return not (path.is_absolute() or ".." in path.parts or "\\" in name or ":" in name)
