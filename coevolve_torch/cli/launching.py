"""Hydra composes the config, and launches one job or a sweep of them."""

import math
import os
import sys
import threading
from importlib import import_module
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
from coevolve_torch.cli.ownership import Ledger, bears_our_mark, refuse_hers
from coevolve_torch.cli.schema import checked_config, names_trace, needs_trace
from coevolve_torch.cli.varied import announce
from coevolve_torch.support.errors import CoevolveError, LostWorker, out_of_memory
from coevolve_torch.support.files import config_folder, write_json
from coevolve_torch.support.placement import launched_world
from coevolve_torch.support.wording import for_the_command


class _Failure(BaseException):
    """Carries an error past Hydra, which would print its own lines for an Exception."""


def launch(arguments: Arguments) -> int:
    sweep, words = arguments.sweep, [word.lower() for word in arguments.overrides]
    leads = launched_world(any(word.startswith("init_method=") for word in words))[0] == 0
    if sweep is not None:
        _check_sweep_folder(sweep, again=bool({"overwrite=true", "resume=true"} & set(words)))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, and are not printed with a traceback
    # TensorBoard's thread hands a write error on to the main thread, so it need not print a traceback too.
    threading.excepthook = lambda end: None if issubclass(end.exc_type, OSError) else threading.__excepthook__(end)
    sys.argv = ["coevolve", *arguments.overrides, *arguments.flags]
    try:
        try:
            announce(arguments.overrides)
            hydra.main(str(config_folder()), "coevolve", version_base="1.3")(run_job)()
        except _Failure as failure:
            raise failure.__cause__ or failure from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        cause = str(error).split("Config search path")[0].split("See https")[0].split("To append")[0]
        raise CoevolveError(
            f"The config cannot be used: {' '.join(cause.split())} See --cfg job for the keys."
        ) from None
    finally:
        if group := sys.modules.get("coevolve_torch.cli.group"):
            group.leave()
        failures = import_module("coevolve_torch.cli.sweeps").summarise_sweep(sweep) if sweep and leads else 0
    if failures:
        raise CoevolveError(f"{failures} of the sweep's jobs failed; sweep.csv says why. The others' results are kept.")
    return 0


def _check_sweep_folder(folder: Path, again: bool) -> None:
    """It looks only at what is written after the ranks have met, so that all of them find the same."""
    for path in (folder / "sweep.csv", folder / "multirun.yaml"):
        if path.exists() and path.stat().st_size and not bears_our_mark(path):
            raise refuse_hers(path)
    first = Ledger(folder / "0")
    used = first.present() or any((folder / name).exists() for name in ("sweep.csv", "metrics.json", "0/failure.json"))
    if used and not again and not first.is_requeued():
        raise CoevolveError(f"{folder} holds an earlier run. Choose another out=, or set overwrite=true.")


def run_job(composed: DictConfig) -> float | None:
    """Returns the validation score, for a sweeper to maximise."""
    with for_the_command():  # a launcher may run it in another process
        return _job(composed)


def _job(composed: DictConfig) -> float | None:
    job = HydraConfig.get()
    overrides = [word for word in job.overrides.task if not word.startswith("out=")]
    if job.mode != RunMode.MULTIRUN:
        try:
            return _perform(composed, None, overrides)
        except Exception as error:
            raise _Failure from error
    folder = Path(job.runtime.output_dir)
    record, leads = folder / "failure.json", launched_world(composed.init_method != "env://")[0] == 0
    try:
        if leads and bears_our_mark(record):
            record.unlink()
        return _perform(composed, folder, overrides)
    except Exception as error:  # one job's failure must not stop the others, unless it has broken the group
        message = str(error) if isinstance(error, CoevolveError) else out_of_memory(error) or repr(error)
        if leads and not record.exists():
            write_json(record, {"error": message, "overrides": overrides})
        if isinstance(error, LostWorker):
            raise _Failure from error
        return -math.inf


def _perform(composed: DictConfig, folder: Path | None, overrides: list[str]) -> float | None:
    tree: Any = OmegaConf.to_container(composed, resolve=True)
    config = checked_config({"study": None, **tree})
    if needs_trace(config["task"]) and not names_trace(config):
        raise CoevolveError(f"{config['task']} needs events. Add data.events=FILE, or try data=github2013.")
    from coevolve_torch.cli.job import perform

    return perform(config, folder, overrides)
