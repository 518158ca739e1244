"""The workers of a command. They form one group for all the jobs of a sweep, and work together only where told to."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from coevolve_torch.cli.jobs.run import Run
from coevolve_torch.fitting.shards.workers import agreed, alone, cause_of
from coevolve_torch.support.devices import choose_device
from coevolve_torch.support.errors import CoevolveError, LostWorker
from coevolve_torch.support.placement import attempt, launched_world

_PATIENCE = timedelta(hours=6)  # the others wait while the leader writes a job's outputs
_DEFAULT_PORT = "29500"  # torchrun's


def join(config: dict[str, Any]) -> None:
    """Meet the other workers that the launcher has started, unless an earlier job has."""
    if dist.is_initialized():
        return
    device = choose_device(config["device"])
    place = _meeting_place(config["init_method"])
    worker, workers = launched_world(has_meeting_place=place != "env://")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if place == "env://" and "MASTER_ADDR" in os.environ:
        os.environ.setdefault("MASTER_PORT", _DEFAULT_PORT)
    backend = "nccl" if device.type == "cuda" else "gloo"
    try:
        dist.init_process_group(backend, place, _PATIENCE, workers, worker)
    except (RuntimeError, ValueError) as error:
        raise LostWorker(
            f"There are {workers} workers, and they cannot meet ({cause_of(error)}). Start the job with torchrun, or "
            "set MASTER_ADDR."
        ) from None


def _meeting_place(init_method: str) -> str:
    """A killed attempt leaves its file behind, so each restart gets its own."""
    now = attempt()
    if init_method.startswith("file://") and now is not None and now.restarts:
        return f"{init_method}.{now.restarts}"
    return init_method


def leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def meet(run: Run, failed: bool) -> None:
    """Once in each job, so that a worker that fails early does not leave the others waiting in the fit."""
    if run.workers == 1 or run.has_met:
        return
    run.has_met = True
    with alone(False):
        anyone_failed = agreed(failed, torch.device("cpu"))
    if anyone_failed and not failed:
        raise CoevolveError("Another worker could not start this job. Its message says why.")


@contextmanager
def together(run: Run) -> Iterator[None]:
    """In here the workers share the work. Our own errors strike all of them alike; any other breaks the group."""
    meet(run, failed=False)
    with alone(False):
        try:
            yield
        except CoevolveError:
            raise
        except Exception as error:
            if run.workers == 1:
                raise
            raise LostWorker(
                f"This worker failed while the others went on: {error!r}. Mend that, and resume."
            ) from error
