"""One job, from its checked config to its end, on this worker."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from coevolve_torch.cli.jobs.run import Run
from coevolve_torch.cli.jobs.terminal import with_bars
from coevolve_torch.simulation.precompiling import precompiling
from coevolve_torch.support.errors import CoevolveError, LostWorker, Stopped
from coevolve_torch.support.loading import load
from coevolve_torch.support.placement import tasks
from coevolve_torch.support.stopping import signal_of, stopping_on_signals

_ON_ALL_WORKERS = ("example", "fit", "evaluate", "predict", "forecast", "seeds", "backtest", "check")
_SIMULATE_LATER = ("fit", "evaluate", "predict", "forecast", "seeds")


def perform(config: dict[str, Any], folder: Path | None, overrides: list[str]) -> float | None:
    """Returns the validation score, if there is one. `folder` is given for a job of a sweep."""
    run = Run(config, folder, overrides)
    if run.workers == 1 and "SUBMITIT_EXECUTOR" in os.environ and tasks().size > 1:
        raise CoevolveError("The launcher starts several tasks, which cannot meet. Set MASTER_ADDR in its setup.")
    if config["task"] not in _ON_ALL_WORKERS:
        if not run.leads:
            return None
        run.workers = 1
    head_start = precompiling() if _should_precompile(run) else nullcontext()
    tidy_stop = stopping_on_signals() if run.leads else nullcontext()  # the others have nothing to tidy
    try:
        with tidy_stop, run.voice.catching_warnings():
            if run.workers == 1:  # before torch is loaded, so that a refusal comes at once
                run.claim_folder()
            with with_bars(run.leads), head_start:
                _among_workers(run)
    except KeyboardInterrupt as stop:
        is_saved = run.has_checkpoint or (isinstance(stop, Stopped) and stop.saved)
        raise Stopped(signal_of(stop), saved=is_saved) from None
    finally:
        run.close()
    return run.metrics.get("validation_score")


def _should_precompile(run: Run) -> bool:
    """Whether the report will need the simulator, and no other job or worker wants the cores meanwhile."""
    config = run.config
    has_modules = config["model"]["name"] == "neural" or config["model"]["intensities"]
    will_simulate = config["report"] and config["task"] in _SIMULATE_LATER and not has_modules
    return will_simulate and not run.in_sweep and run.workers == 1


def _among_workers(run: Run) -> None:
    # Torch loads only now, so that a first run's compiling can start sooner.
    task = load(f"cli.tasks.{run.config['task']}", for_good=True)
    from coevolve_torch.cli.jobs import group
    from coevolve_torch.fitting.shards.workers import alone
    from coevolve_torch.support.budget import within
    from coevolve_torch.support.devices import determinism

    if run.workers > 1:
        group.join(run.config)
    with alone(), determinism(run.config["deterministic"]), within(run.config["memory"]):
        try:
            if run.leads and run.workers > 1:  # only now, so that the others hear of a refusal
                run.claim_folder()
            subject = task.perform(run)
        except Exception as error:
            if not isinstance(error, LostWorker):
                group.meet(run, failed=True)
            raise
        group.meet(run, failed=False)
        run.end(subject)
