"""A run: its config, its folder, and what it tells the user."""

import os
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import yaml

from coevolve_torch import __version__
from coevolve_torch.cli.jobs.foreseen import RECORD, foreseen_files
from coevolve_torch.cli.jobs.ownership import CHECKPOINT, Ledger, settings_digest
from coevolve_torch.cli.jobs.voice import Voice, spelled_for_command
from coevolve_torch.cli.schema import PATHS
from coevolve_torch.cli.varied import shown_settings
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import flatten, for_the_shell, write_json, write_text
from coevolve_torch.support.placement import launched_world
from coevolve_torch.support.progress import Progress

if TYPE_CHECKING:
    import polars as pl

    from coevolve_torch.models.interface import EventModel
    from coevolve_torch.questions.influence.result import Influence
    from coevolve_torch.reporting.tensorboard import TensorBoardLog
    from coevolve_torch.trace.trace import Trace

FORMAT_VERSION = 1


class Subject(NamedTuple):
    """What a task's report is about."""

    model: "EventModel | None"
    trace: "Trace"
    influence: "Influence | None" = None


class Run:
    """Only the leader of a distributed job writes or prints. `folder` is given for a job of a sweep.

    A task adds its results to `metrics`. `files` lists what it has written.
    """

    def __init__(self, config: dict[str, Any], folder: Path | None = None, overrides: list[str] | None = None) -> None:
        self.config = config
        self.overrides = overrides or []
        self.in_sweep = folder is not None
        self.folder = Path(str(config["out"])).expanduser() if folder is None else folder
        world = launched_world(has_meeting_place=config["init_method"] != "env://")
        self.workers = world.size
        self.leads = world.leads
        self.has_met = False  # the other workers, in this job
        self.resuming = False
        self.voice = Voice(audible=self.leads)
        self.metrics: dict[str, Any] = {"task": config["task"], "converged": None, "gap": None}
        if overrides and self.in_sweep:
            self.metrics["overrides"] = overrides
        self.files: list[str] = []
        self._ledger: Ledger | None = None
        self._replaces_old_run = False
        self._has_written = False

    def claim_folder(self) -> None:
        """Refuse it, if an earlier run or a file of the user's is in the way."""
        if os.path.exists(self.folder) and not self.folder.is_dir():
            raise CoevolveError(f"{self.folder} is a file. Name a folder in out=.")
        ledger = Ledger(self.folder)
        if self.config["task"] != "report":  # which adds to a run, and is none itself
            self._begin(ledger)
        self._ledger = ledger

    def _begin(self, ledger: Ledger) -> None:
        for name in foreseen_files(self.config):
            ledger.check(name)
        settings = settings_digest(self.config)
        taken = ledger.present()
        asked_to_resume = self.config["resume"] and (CHECKPOINT in taken or not ledger.finished)
        self.resuming = ledger.is_requeued(settings) or asked_to_resume
        worth_keeping = ledger.finished or CHECKPOINT in taken or "metrics.json" in taken  # and not left by a failure
        if taken and worth_keeping and not (self.resuming or self.config["overwrite"]):
            or_resume = ", or resume=true" if CHECKPOINT in taken and not ledger.finished else ""
            raise CoevolveError(
                f"{self.folder} holds {taken[-1]} already. Choose another out=, or set overwrite=true{or_resume}."
            )
        if not self.resuming:
            ledger.remove(CHECKPOINT)
        self._replaces_old_run = ledger.is_old and bool(taken)
        ledger.begin(settings)

    def say(self, text: object) -> None:
        self.voice.say(text)

    def note(self, text: str) -> None:
        """Print it, and keep it for metrics.json."""
        self.voice.note(text)

    @cached_property
    def tensorboard(self) -> "TensorBoardLog":
        from coevolve_torch.reporting.tensorboard import TensorBoardLog

        return TensorBoardLog(self.folder / "tensorboard", self.note, self.resuming, self._replaces_old_run)

    def path(self, name: str, listed: bool = True) -> Path:
        """Where to write a file of this run. Every file gets its path here, so none can replace one of the user's."""
        if self._ledger is None:
            return self.folder / name  # for a worker that only names the file to the leader
        if listed:
            self.files.append(name)
        self._has_written = True
        return self._ledger.claim(name)

    def write(self, name: str, table: "pl.DataFrame") -> None:
        """A table, in the config's format."""
        from coevolve_torch.storage.folder import write_table

        write_table(table, self.path(f"{name}.{self.config['format']}"))

    def end(self, subject: "Subject | None") -> None:
        """Every task ends here. The report on its subject, if it has one, comes after all else is safe on disk."""
        if not self.leads or self.config["task"] == "report":
            return
        report = self.path("report.html") if subject is not None and self.config["report"] else None
        self._write_record()
        if subject is not None and report is not None:
            self._write_report(report, subject)
        assert self._ledger is not None
        self._ledger.finished = True
        self.voice.show_warnings()
        self._say_where()

    def _write_record(self) -> None:
        """Write the config and the metrics, which mark the run as whole."""
        config = _with_absolute_paths(self.config) | {"out": str(self.folder.absolute())}
        self._remove_stale(config)
        write_text(self.path("config.yaml", listed=False), yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        self.tensorboard.summary(shown_settings(config, self.overrides), flatten(self.metrics))
        self._write_metrics()

    def _write_metrics(self) -> None:
        record = spelled_for_command(self.metrics) | {
            "notes": self.voice.notes,
            "files": self.files,
            "format_version": FORMAT_VERSION,
            "version": __version__,
        }
        write_json(self.path("metrics.json", listed=False), record)

    def _write_report(self, target: Path, subject: Subject) -> None:
        from coevolve_torch.reporting.page.markup import write_report

        recorded_notes = len(self.voice.notes)
        with Progress("Drawing the report"):
            write_report(self.folder, target, *subject, self.tensorboard)
        if len(self.voice.notes) > recorded_notes:
            self._write_metrics()

    def _remove_stale(self, config: dict[str, Any]) -> None:
        """What an overwritten run wrote and this one did not, unless this one reads from the folder."""
        folder = self.folder.resolve()
        if self._ledger is None or any(path.is_relative_to(folder) for path in _input_paths(config)):
            return
        for name in set(self._ledger.digests) - {*self.files, CHECKPOINT, *RECORD}:
            self._ledger.remove(name)

    def _say_where(self) -> None:
        names = dict.fromkeys(name.partition("/")[0] for name in [*self.files, "metrics.json"])
        self.say(f"Wrote {self.folder}: {', '.join(names)}")
        if "report.html" in self.files:
            self.say(f"Report: {self.folder / 'report.html'}")
        if not self.in_sweep:
            self.say(f"TensorBoard: tensorboard --logdir {for_the_shell(self.folder)}")

    def close(self) -> None:
        """Whether or not the task came to its end."""
        if "tensorboard" in vars(self):
            self.tensorboard.close()
        if self._ledger is not None and self._has_written:
            with suppress(CoevolveError, OSError):  # the names are entered already
                self._ledger.seal()


def _input_paths(config: dict[str, Any]) -> list[Path]:
    paths = []
    for key, value in flatten(config).items():
        if key in PATHS and key != "out" and value:
            paths += value if isinstance(value, list) else [value]
    return [Path(path).resolve() for path in paths]


def _with_absolute_paths(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """A copy that means the same from any working folder."""
    found = dict(config)
    for name, value in config.items():
        key = f"{prefix}{name}"
        lists_ids = key == "data.only_users" and isinstance(value, list)
        if isinstance(value, dict):
            found[name] = _with_absolute_paths(value, f"{key}.")
        elif key in PATHS and value is not None and not lists_ids:
            found[name] = _absolute(value)
    return found


def _absolute(path: Any) -> Any:
    """Of one path or a list of them."""
    if isinstance(path, list):
        return [_absolute(one) for one in path]
    return os.path.abspath(os.path.expanduser(str(path)))
