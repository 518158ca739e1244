"""One job, from its checked config to its end, on this rank."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from coevolve_torch.cli.compiling import compiling
from coevolve_torch.cli.run import Run
from coevolve_torch.support.errors import CoevolveError, LostWorker
from coevolve_torch.support.placement import tasks

_ON_ALL_RANKS = ("example", "fit", "evaluate", "predict", "forecast", "backtest", "check")


def perform(config: dict[str, Any], folder: Path | None, overrides: list[str]) -> float | None:
    run = Run(config, folder, overrides)
    if run.ranks == 1 and "SUBMITIT_EXECUTOR" in os.environ and tasks()[1] > 1:
        raise CoevolveError("The launcher starts several tasks, which cannot meet. Set MASTER_ADDR in its setup.")
    if not run.leads and config["task"] not in _ON_ALL_RANKS:
        return None
    run.ranks = run.ranks if config["task"] in _ON_ALL_RANKS else 1
    try:
        with compiling(config, folder is None and run.ranks == 1):
            _among_ranks(run)
    finally:
        run.close()
    return run.metrics.get("validation_score")


def _among_ranks(run: Run) -> None:
    from coevolve_torch.cli import group  # torch loads only now, so that a first run's compiling can start sooner
    from coevolve_torch.fitting.shards.workers import alone
    from coevolve_torch.support.devices import determinism

    if run.ranks > 1:
        group.join(run.config)
    with alone(), determinism(run.config["deterministic"]):
        try:
            if run.leads:
                run.claim_folder()
            subject = import_module(f"coevolve_torch.cli.tasks.{run.config['task']}").perform(run)
        except Exception as error:
            if not isinstance(error, LostWorker):
                group.meet(run, failed=True)
            raise
        group.meet(run, failed=False)
        run.end(subject)
