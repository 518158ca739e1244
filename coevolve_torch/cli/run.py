"""A run: its config, its folder, and what it tells the user."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import yaml
from tqdm import tqdm

from coevolve_torch import __version__
from coevolve_torch.cli.schema import PATHS
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import flatten, read_json, write_json, write_text

if TYPE_CHECKING:
    import polars as pl

    from coevolve_torch.data.trace import Trace
    from coevolve_torch.models.loading import AnyModel
    from coevolve_torch.questions.influence.result import Influence
    from coevolve_torch.reporting.tensorboard import TensorBoardLog

FORMAT_VERSION = 1
CHECKPOINT = "checkpoint.safetensors"
_OWN_FILES = ("metrics.json", "config.yaml", CHECKPOINT, "model.safetensors", "report.html", "trace.json")
_OWN_TABLES = ("params", "events", "edges", "users")


class Subject(NamedTuple):
    """What a task's report is about."""

    model: "AnyModel | None"
    trace: "Trace"
    influence: "Influence | None" = None


class Run:
    """Only rank 0 of a distributed job writes or prints. `folder` is given for a job of a sweep."""

    def __init__(self, config: dict[str, Any], folder: Path | None = None, overrides: list[str] | None = None) -> None:
        self.config, self.in_sweep = config, folder is not None
        self.folder = Path(str(config["out"])).expanduser() if folder is None else folder
        self.leads = int(os.environ.get("RANK", 0)) == 0 or int(os.environ.get("WORLD_SIZE", 1)) == 1
        self.ranks = int(os.environ.get("WORLD_SIZE", 1))
        self.metrics: dict[str, Any] = {"task": config["task"], "converged": None, "gap": None}
        self.notes: list[str] = []
        self.files: list[str] = []
        if overrides:
            self.metrics["overrides"] = overrides
        if config["task"] != "report":
            self._claim_folder()

    def _claim_folder(self) -> None:
        folder = self.folder
        if os.path.exists(folder) and not folder.is_dir():
            raise CoevolveError(f"{folder} is a file. Name a folder in out=.")
        if self.config["resume"] and (folder / CHECKPOINT).is_file():
            return
        names = (*_OWN_FILES, *(f"{table}.{self.config['format']}" for table in _OWN_TABLES))
        if taken := [name for name in names if os.path.exists(folder / name)]:
            if not self.config["overwrite"]:
                resume = ", or resume=true" if CHECKPOINT in taken and "metrics.json" not in taken else ""
                raise CoevolveError(
                    f"{folder} holds {taken[0]} already. Choose another out=, or set overwrite=true{resume}."
                )
            if self.leads:
                (folder / CHECKPOINT).unlink(missing_ok=True)

    def say(self, text: object) -> None:
        if self.leads:
            print(text, flush=True)

    def note(self, text: str) -> None:
        self.notes.append(text)
        self.say(f"  {text}")

    @contextmanager
    def progress(self, label: str, total: int | None = None, unit: str = "") -> Iterator[tqdm]:
        """A bar on a terminal, and nothing elsewhere."""
        with tqdm(desc=label, total=total, unit=unit, leave=False, disable=None if self.leads else True) as bar:
            yield bar

    @cached_property
    def tensorboard(self) -> "TensorBoardLog":
        from coevolve_torch.reporting.tensorboard import TensorBoardLog

        return TensorBoardLog(self.folder / "tensorboard")

    def path(self, name: str) -> Path:
        """Where to write a file of this run."""
        self.files.append(name)
        return self.folder / name

    def write(self, name: str, table: "pl.DataFrame") -> None:
        from coevolve_torch.data.folder import write_table

        write_table(table, self.path(f"{name}.{self.config['format']}"))

    def end(self, subject: "Subject | None") -> None:
        """Every task ends here. The report on its subject, if it has one, comes after all else is safe on disk."""
        if not self.leads or self.config["task"] == "report":
            return
        report = self.path("report.html") if subject is not None and self.config["report"] else None
        self._write_record()
        if subject is not None and report is not None:
            from coevolve_torch.reporting.page import write_report

            with self.progress("Drawing the report"):
                write_report(self.folder, report, *subject, self.tensorboard)
        self._say_where()

    def _write_record(self) -> None:
        """Write the config and the metrics, which mark the run as whole."""
        if (self.folder / "metrics.json").is_file():
            self._remove_stale()
        config = _with_absolute_paths(self.config) | {"out": str(self.folder.absolute())}
        write_text(self.folder / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        self.metrics |= {
            "notes": self.notes,
            "files": self.files,
            "format_version": FORMAT_VERSION,
            "version": __version__,
        }
        write_json(self.folder / "metrics.json", self.metrics)
        self.tensorboard.summary(flatten(config), flatten(self.metrics))

    def _remove_stale(self) -> None:
        """What an overwritten run wrote and this one did not, unless this one reads from the folder."""
        inputs = [
            value for key, value in flatten(_with_absolute_paths(self.config)).items() if key in PATHS and key != "out"
        ]
        if str(self.folder.absolute()) not in str(inputs):
            with suppress(CoevolveError):
                for name in set(read_json(self.folder / "metrics.json").get("files", ())) - set(self.files):
                    (self.folder / Path(name).name).unlink(missing_ok=True)

    def _say_where(self) -> None:
        names = dict.fromkeys(name.partition("/")[0] for name in [*self.files, "metrics.json"])
        self.say(f"Wrote {self.folder}: {', '.join(names)}")
        if "report.html" in self.files:
            self.say(f"Report: {self.folder / 'report.html'}")
        if not self.in_sweep:
            self.say(f"TensorBoard: tensorboard --logdir {shlex.quote(str(self.folder))}")

    def close(self) -> None:
        if "tensorboard" in vars(self):
            self.tensorboard.close()


def _with_absolute_paths(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    def absolute(value: Any) -> Any:
        return (
            [absolute(item) for item in value]
            if isinstance(value, list)
            else os.path.abspath(os.path.expanduser(str(value)))
        )

    found = dict(config)
    for name, value in config.items():
        if isinstance(value, dict):
            found[name] = _with_absolute_paths(value, f"{prefix}{name}.")
        elif (
            f"{prefix}{name}" in PATHS and value is not None and not (name == "only_users" and isinstance(value, list))
        ):
            found[name] = absolute(value)
    return found
