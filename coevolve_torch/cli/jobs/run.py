"""A run: its config, its folder, and what it tells the user."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import yaml

from coevolve_torch import __version__
from coevolve_torch.cli.jobs.folder import RunFolder
from coevolve_torch.cli.jobs.voice import Voice, spelled_for_command
from coevolve_torch.cli.schema import PATHS
from coevolve_torch.cli.varied import shown_settings
from coevolve_torch.support.files import flatten, for_the_shell, write_json, write_text
from coevolve_torch.support.placement import launched_world
from coevolve_torch.support.progress import Progress
from coevolve_torch.support.wording import Wording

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
        self.voice = Voice(audible=self.leads)
        self.metrics: dict[str, Any] = {"task": config["task"], "converged": None, "gap": None}
        Wording(config["words"])  # which checks them before the work
        self.metrics |= {key: config[key] for key in ("title", "words") if config[key]}
        if overrides and self.in_sweep:
            self.metrics["overrides"] = overrides
        self.files: list[str] = []
        self._held: RunFolder | None = None

    def claim_folder(self) -> None:
        """Refuse it, if another run, an earlier one or a file of the user's is in the way."""
        self._held = RunFolder(self.folder)
        self._held.lock(self.say)
        if self.config["task"] != "report":  # which adds to a run, and is none itself
            self._held.begin(self.config, self.in_sweep)

    @property
    def scratch(self) -> Path:
        """A folder on the run's disk, for what the leader needs only for a while. It is emptied even after a kill."""
        assert self._held is not None
        return self._held.current

    @property
    def has_checkpoint(self) -> bool:
        return self._held is not None and self.config["task"] != "report" and self._held.has_checkpoint

    def say(self, text: object) -> None:
        self.voice.say(text)

    def note(self, text: str) -> None:
        """Print it, and keep it for metrics.json."""
        self.voice.note(text)

    @cached_property
    def tensorboard(self) -> "TensorBoardLog":
        from coevolve_torch.reporting.tensorboard import TensorBoardLog

        assert self._held is not None
        held = self._held
        return TensorBoardLog(self.folder / "tensorboard", self.note, held.resuming, held.is_of_first_release)

    def path(self, name: str, listed: bool = True) -> Path:
        """Where to write a file of this run, which moves to its place when the run ends.

        Every file gets its path here, so none can replace one of the user's.
        """
        if self._held is None:
            return self.folder / name  # for a worker that only names the file to the leader
        if listed:
            self.files.append(name)
        return self._held.path(name)

    def write(self, name: str, table: "pl.DataFrame") -> None:
        """A table, in the config's format."""
        from coevolve_torch.storage.folder import write_table

        write_table(table, self.path(f"{name}.{self.config['format']}"))

    def end(self, subject: "Subject | None") -> None:
        """Every task ends here, with a report on its subject if it has one."""
        if self._held is None or self.config["task"] == "report":
            return
        config = _with_absolute_paths(self.config) | {"out": str(self.folder.absolute())}
        self._write_record(config)
        reads_from_here = any(path.is_relative_to(self.folder.resolve()) for path in _input_paths(config))
        if subject is not None and self.config["report"]:
            if not self._held.holds_results:  # nothing is lost by making these results safe first
                self._held.publish(reads_from_here)
            try:
                self._write_report(self._held.current, subject)
            except Exception:  # which must not cost the results
                self._held.publish(reads_from_here)
                raise
        self._held.publish(reads_from_here)
        self._held.finish()
        self.voice.show_warnings()
        self._say_where()

    def _write_record(self, config: dict[str, Any]) -> None:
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

    def _write_report(self, folder: Path, subject: Subject) -> None:
        from coevolve_torch.reporting.page.markup import write_report
        from coevolve_torch.support.memory import release_after

        with Progress("Drawing the report"):
            release_after(len(subject.trace))  # such as the fit's standard errors
            write_report(folder, self.path("report.html"), *subject, self.tensorboard)
        self._write_metrics()  # which now lists it, and its notes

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
        if self._held is not None:
            self._held.close()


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
