"""The ranks of a command. They form one group for all the jobs of a sweep, and work together only where told to."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from coevolve_torch.cli.run import Run
from coevolve_torch.fitting.shards.workers import agreed, alone, cause_of
from coevolve_torch.support.devices import choose_device
from coevolve_torch.support.errors import CoevolveError, LostWorker
from coevolve_torch.support.placement import attempt, launched_world

_PATIENCE = timedelta(hours=6)  # the others wait while rank 0 writes a job's outputs


def join(config: dict[str, Any]) -> None:
    if dist.is_initialized():
        return
    device, place, now = choose_device(config["device"]), config["init_method"], attempt()
    rank, size = launched_world(place != "env://")
    if place.startswith("file://") and now is not None and now.restarts:  # a killed attempt leaves its file behind
        place = f"{place}.{now.restarts}"
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if place == "env://" and "MASTER_ADDR" in os.environ:
        os.environ.setdefault("MASTER_PORT", "29500")
    try:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", place, _PATIENCE, size, rank)
    except (RuntimeError, ValueError) as error:
        raise LostWorker(
            f"There are {size} ranks, and they cannot meet ({cause_of(error)}). Start the job with torchrun, or set "
            "MASTER_ADDR."
        ) from None


def leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def meet(run: Run, failed: bool) -> None:
    """Once in each job, so that a rank that fails early does not leave the others waiting in the fit."""
    if run.ranks > 1 and not run.has_met:
        run.has_met = True
        with alone(False):
            anyone = agreed(failed, torch.device("cpu"))
        if anyone and not failed:
            raise CoevolveError("Another rank could not start this job. Its message says why.")


@contextmanager
def together(run: Run) -> Iterator[None]:
    meet(run, failed=False)
    with alone(False):
        try:
            yield
        except (CoevolveError, KeyboardInterrupt, SystemExit):
            raise
        except Exception as error:
            if run.ranks == 1:
                raise
            raise LostWorker(f"This rank failed while the others went on: {error!r}. Mend that, and resume.") from error
