"""Hydra composes the config, and launches one job or a sweep of them."""

import math
import os
import sys
import threading
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from coevolve_torch.cli.arguments import Arguments
from coevolve_torch.cli.jobs.ownership import Ledger, bears_our_mark, refuse_hers
from coevolve_torch.cli.schema import checked_config, names_trace, needs_trace
from coevolve_torch.cli.varied import announce
from coevolve_torch.support.errors import CoevolveError, LostWorker, out_of_memory
from coevolve_torch.support.files import config_folder, write_json
from coevolve_torch.support.messages import for_command
from coevolve_torch.support.placement import launched_world

_HYDRAS_ADVICE = ("Config search path", "See https", "To append")  # each starts a part that is about Hydra, not us


class _Failure(BaseException):
    """Carries an error past Hydra, which would print its own lines for an Exception."""


def launch(arguments: Arguments) -> int:
    """Returns the exit status."""
    sweep = arguments.sweep
    words = [word.lower() for word in arguments.overrides]
    leads = launched_world(has_meeting_place=any(word.startswith("init_method=") for word in words)).leads
    if sweep is not None:
        _check_sweep_folder(sweep, again="overwrite=true" in words or "resume=true" in words)
    threading.excepthook = _unless_a_write_error
    failures = 0
    try:
        _run_hydra(arguments)
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise CoevolveError(f"The config cannot be used: {_cause_of(error)} See --cfg job for the keys.") from None
    finally:
        _leave_the_group()
        if sweep is not None and leads:
            from coevolve_torch.cli.sweeps import summarise_sweep

            failures = summarise_sweep(sweep)
    if failures:
        raise CoevolveError(f"{failures} of the sweep's jobs failed; sweep.csv says why. The others' results are kept.")
    return 0


def _run_hydra(arguments: Arguments) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, and are not printed with a traceback
    sys.argv = ["coevolve", *arguments.overrides, *arguments.flags]
    announce(arguments.overrides)
    try:
        hydra.main(str(config_folder()), "coevolve", version_base="1.3")(run_job)()
    except _Failure as failure:
        raise failure.__cause__ or failure from None


def _unless_a_write_error(end: threading.ExceptHookArgs) -> None:
    """TensorBoard's thread hands a write error on to the main thread, so it need not print a traceback too."""
    if not issubclass(end.exc_type, OSError):
        threading.__excepthook__(end)


def _cause_of(error: Exception) -> str:
    """An error of Hydra's, on one line."""
    text = str(error)
    for advice in _HYDRAS_ADVICE:
        text = text.partition(advice)[0]
    return " ".join(text.split())


def _leave_the_group() -> None:
    """If no job has loaded that module there is no group, and torch need not be imported to find that out."""
    group = sys.modules.get("coevolve_torch.cli.jobs.group")
    if group is not None:
        group.leave()


def _check_sweep_folder(folder: Path, again: bool) -> None:
    """It looks only at what is written after the workers have met, so that all of them find the same."""
    for path in (folder / "sweep.csv", folder / "multirun.yaml"):
        if path.exists() and path.stat().st_size and not bears_our_mark(path):
            raise refuse_hers(path)
    first = Ledger(folder / "0")
    used = first.present() or any((folder / name).exists() for name in ("sweep.csv", "metrics.json", "0/failure.json"))
    if used and not again and not first.is_requeued():
        raise CoevolveError(f"{folder} holds an earlier run. Choose another out=, or set overwrite=true.")


def run_job(composed: DictConfig) -> float | None:
    """Returns the validation score, for a sweeper to maximise. A launcher may call it in another process."""
    job = HydraConfig.get()
    overrides = [word for word in job.overrides.task if not word.startswith("out=")]
    if job.mode == RunMode.MULTIRUN:
        return _job_of_sweep(composed, Path(job.runtime.output_dir), overrides)
    try:
        return _perform(composed, None, overrides)
    except Exception as error:
        raise _Failure from error


def _job_of_sweep(composed: DictConfig, folder: Path, overrides: list[str]) -> float | None:
    """A failure is recorded, and does not stop the other jobs unless it has broken the group."""
    record = folder / "failure.json"
    leads = launched_world(has_meeting_place=composed.init_method != "env://").leads
    try:
        if leads and bears_our_mark(record):
            record.unlink()
        return _perform(composed, folder, overrides)
    except Exception as error:
        message = error.message if isinstance(error, CoevolveError) else out_of_memory(error) or repr(error)
        if leads and not record.exists():
            write_json(record, {"error": for_command(message), "overrides": overrides})
        if isinstance(error, LostWorker):
            raise _Failure from error
        return -math.inf


def _perform(composed: DictConfig, folder: Path | None, overrides: list[str]) -> float | None:
    tree: Any = OmegaConf.to_container(composed, resolve=True)
    config = checked_config({"study": None, **tree})
    if needs_trace(config["task"]) and not names_trace(config):
        raise CoevolveError(f"{config['task']} needs events. Add data.events=FILE, or try data=github2013.")
    from coevolve_torch.cli.jobs.job import perform  # slow to import, so only for a sound config

    return perform(config, folder, overrides)
