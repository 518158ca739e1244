"""A run: its config, its folder, and what it tells the user."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import yaml
from tqdm import tqdm

from coevolve_torch import __version__
from coevolve_torch.cli.ownership import CHECKPOINT, Ledger, settings_digest
from coevolve_torch.cli.schema import PATHS
from coevolve_torch.cli.varied import shown_settings
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import flatten, for_the_shell, write_json, write_text
from coevolve_torch.support.messages import for_command
from coevolve_torch.support.placement import launched_world

if TYPE_CHECKING:
    import polars as pl

    from coevolve_torch.models.loading import AnyModel
    from coevolve_torch.questions.influence.result import Influence
    from coevolve_torch.reporting.tensorboard import TensorBoardLog
    from coevolve_torch.trace.trace import Trace

FORMAT_VERSION = 1
# So that a clash is refused before the work, and not after it. `Run.path` guards every file, listed here or not.
_TRACE, _FIT = "events. edges. users. trace.json", f"{CHECKPOINT} model.safetensors history. params."
_WRITES = {
    "example": f"{_TRACE} scores.",
    "fit": "shares.",
    "score": "shares.",
    "evaluate": "scores.",
    "predict": "predicted_follows. predicted_retweets.",
    "forecast": "forecast.",
    "simulate": f"{_TRACE} model.safetensors params.",
    "convert": _TRACE,
    "backtest": "backtest. backtest_summary.",
    "effects": "effects. effects.tex",
}


class Subject(NamedTuple):
    """What a task's report is about."""

    model: "AnyModel | None"
    trace: "Trace"
    influence: "Influence | None" = None


class Run:
    """Only rank 0 of a distributed job writes or prints. `folder` is given for a job of a sweep."""

    def __init__(self, config: dict[str, Any], folder: Path | None = None, overrides: list[str] | None = None) -> None:
        self.config, self.in_sweep, self.overrides = config, folder is not None, overrides or []
        self.folder = Path(str(config["out"])).expanduser() if folder is None else folder
        rank, self.ranks = launched_world(config["init_method"] != "env://")
        self.leads, self.resuming, self.has_met = rank == 0, False, False
        self.metrics: dict[str, Any] = {"task": config["task"], "converged": None, "gap": None}
        self.notes: list[str] = []
        self.files: list[str] = []
        self._ledger: Ledger | None = None
        self._replaces_old_run = self._has_written = False
        if overrides and self.in_sweep:
            self.metrics["overrides"] = overrides

    def claim_folder(self) -> None:
        """Refuse it, if an earlier run or a file of the user's is in the way."""
        folder, config = self.folder, self.config
        if os.path.exists(folder) and not folder.is_dir():
            raise CoevolveError(f"{folder} is a file. Name a folder in out=.")
        ledger, settings = Ledger(folder), settings_digest(config)
        if config["task"] != "report":
            for name in self._foreseen():
                ledger.check(name)
            taken = ledger.present()
            self.resuming = ledger.is_requeued(settings) or (
                config["resume"] and (CHECKPOINT in taken or not ledger.finished)
            )
            worth_keeping = ledger.finished or {CHECKPOINT, "metrics.json"} & set(taken)  # and not left by a failure
            if taken and worth_keeping and not (self.resuming or config["overwrite"]):
                resume = ", or resume=true" * (CHECKPOINT in taken and not ledger.finished)
                raise CoevolveError(
                    f"{folder} holds {taken[-1]} already. Choose another out=, or set overwrite=true{resume}."
                )
            if not self.resuming:
                ledger.remove(CHECKPOINT)
            self._replaces_old_run = ledger.is_old and bool(taken)
            ledger.begin(settings)
        self._ledger = ledger

    def _foreseen(self) -> list[str]:
        config, task = self.config, self.config["task"]
        given = config["model"]["path"] is not None or config["model"]["params"] is not None
        fits = task in ("fit", "example") or (task in ("evaluate", "predict", "forecast") and not given)
        names = ["metrics.json", "config.yaml", *_WRITES.get(task, "").split(), *_FIT.split() * fits]
        if task == "convert" and config["partitions"]:
            names = [*names[:2], "users.parquet", "partitions.json"]
        names += ["report.html"] * (config["report"] and task not in ("convert", "score", "predict", "study", "check"))
        return [name + config["format"] if name.endswith(".") else name for name in names]

    def say(self, text: object) -> None:
        if self.leads:
            print(for_command(str(text)), flush=True)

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

        return TensorBoardLog(self.folder / "tensorboard", self.note, self.resuming, self._replaces_old_run)

    def path(self, name: str, listed: bool = True) -> Path:
        """Where to write a file of this run. Every file gets its path here, so none can replace one of the user's."""
        if self._ledger is None:
            return self.folder / name  # for a rank that only names the file to rank 0
        self.files += [name] * listed
        self._has_written = True
        return self._ledger.claim(name)

    def write(self, name: str, table: "pl.DataFrame") -> None:
        from coevolve_torch.storage.folder import write_table

        write_table(table, self.path(f"{name}.{self.config['format']}"))

    def end(self, subject: "Subject | None") -> None:
        """Every task ends here. The report on its subject, if it has one, comes after all else is safe on disk."""
        if not self.leads or self.config["task"] == "report":
            return
        report = self.path("report.html") if subject is not None and self.config["report"] else None
        self._write_record()
        if subject is not None and report is not None:
            from coevolve_torch.reporting.page.markup import write_report

            with self.progress("Drawing the report"):
                write_report(self.folder, report, *subject, self.tensorboard)
        assert self._ledger is not None
        self._ledger.finished = True
        self._say_where()

    def _write_record(self) -> None:
        """Write the config and the metrics, which mark the run as whole."""
        config = _with_absolute_paths(self.config) | {"out": str(self.folder.absolute())}
        self._remove_stale(config)
        write_text(self.path("config.yaml", False), yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        self.tensorboard.summary(shown_settings(config, self.overrides), flatten(self.metrics))
        self.metrics |= {
            "notes": self.notes,
            "files": self.files,
            "format_version": FORMAT_VERSION,
            "version": __version__,
        }
        write_json(self.path("metrics.json", False), self.metrics)

    def _remove_stale(self, config: dict[str, Any]) -> None:
        """What an overwritten run wrote and this one did not, unless this one reads from the folder."""
        inputs = [value for key, value in flatten(config).items() if key in PATHS and key != "out" and value]
        paths = [Path(one).resolve() for value in inputs for one in (value if isinstance(value, list) else [value])]
        if self._ledger is not None and not any(path.is_relative_to(self.folder.resolve()) for path in paths):
            for name in set(self._ledger.digests) - {*self.files, CHECKPOINT, "metrics.json", "config.yaml"}:
                self._ledger.remove(name)

    def _say_where(self) -> None:
        names = dict.fromkeys(name.partition("/")[0] for name in [*self.files, "metrics.json"])
        self.say(f"Wrote {self.folder}: {', '.join(names)}")
        if "report.html" in self.files:
            self.say(f"Report: {self.folder / 'report.html'}")
        if not self.in_sweep:
            self.say(f"TensorBoard: tensorboard --logdir {for_the_shell(self.folder)}")

    def close(self) -> None:
        if "tensorboard" in vars(self):
            self.tensorboard.close()
        if self._ledger is not None and self._has_written:
            with suppress(CoevolveError, OSError):  # the names are entered already
                self._ledger.seal()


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
