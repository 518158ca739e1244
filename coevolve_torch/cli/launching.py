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
from coevolve_torch.cli.schema import checked_config, names_trace, needs_trace
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import config_folder, write_json


class _Failure(BaseException):
    """Carries an error past Hydra, which would print its own lines for an Exception."""


def launch(arguments: Arguments) -> int:
    sweep, again = arguments.sweep, {"overwrite=true", "resume=true"} & {word.lower() for word in arguments.overrides}
    if sweep is not None and not again and any((sweep / name).exists() for name in ("sweep.csv", "metrics.json", "0")):
        raise CoevolveError(f"{sweep} holds an earlier run. Choose another out=, or set overwrite=true.")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, and are not printed with a traceback
    # TensorBoard's thread hands a write error on to the main thread, so it need not print a traceback too.
    threading.excepthook = lambda end: None if issubclass(end.exc_type, OSError) else threading.__excepthook__(end)
    sys.argv = ["coevolve", *arguments.overrides, *arguments.flags]
    try:
        try:
            hydra.main(str(config_folder()), "coevolve", version_base="1.3")(run_job)()
        except _Failure as failure:
            raise failure.__cause__ or failure from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        cause = str(error).split("Config search path")[0].split("See https")[0].split("To append")[0]
        raise CoevolveError(
            f"The config cannot be used: {' '.join(cause.split())} See --cfg job for the keys."
        ) from None
    finally:
        failures = 0 if sweep is None else import_module("coevolve_torch.cli.sweeps").summarise_sweep(sweep)
    if failures:
        raise CoevolveError(f"{failures} of the sweep's jobs failed; sweep.csv says why. The others' results are kept.")
    return 0


def run_job(composed: DictConfig) -> float | None:
    """Returns the validation score, for a sweeper to maximise."""
    job = HydraConfig.get()
    if job.mode != RunMode.MULTIRUN:
        try:
            return _perform(composed, None, [])
        except Exception as error:
            raise _Failure from error
    folder = Path(job.runtime.output_dir)
    overrides = [word for word in job.overrides.task if not word.startswith("out=")]
    try:
        (folder / "failure.json").unlink(missing_ok=True)
        return _perform(composed, folder, overrides)
    except Exception as error:  # one job's failure must not stop the others
        message = str(error) if isinstance(error, CoevolveError) else repr(error)
        write_json(folder / "failure.json", {"error": message, "overrides": overrides})
        return -math.inf


def _perform(composed: DictConfig, folder: Path | None, overrides: list[str]) -> float | None:
    tree: Any = OmegaConf.to_container(composed, resolve=True)
    config = checked_config({"study": None, **tree})
    if needs_trace(config["task"]) and not names_trace(config):
        raise CoevolveError(f"{config['task']} needs events. Add data.events=FILE, or try data=github2013.")
    from coevolve_torch.cli.compiling import compiling
    from coevolve_torch.cli.run import Run

    run = Run(config, folder, overrides)
    try:
        with compiling(config, folder is None and int(os.environ.get("WORLD_SIZE", 1)) == 1):
            run.end(import_module(f"coevolve_torch.cli.tasks.{config['task']}").perform(run))
    finally:
        run.close()
    return run.metrics.get("validation_score")
