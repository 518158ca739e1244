"""What to do when a device runs out of memory: try again in smaller shards, or name the budget to set."""

import gc
from collections.abc import Callable

import torch

from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.shards.workers import world
from coevolve_torch.support.errors import CoevolveError, LostWorker
from coevolve_torch.support.wording import worded

_TRIES = 4


def within_memory(
    attempt: Callable[[float | None], FitResult],
    budget: float | None,
    needed: Callable[[], float],
    device: torch.device,
) -> FitResult:
    """One rank cannot start again without the others, so ranks do not retry."""
    for tried in range(_TRIES if world()[1] == 1 else 1):
        try:
            result = attempt(budget)
        except torch.cuda.OutOfMemoryError:
            budget = min(budget or float("inf"), needed() / world()[1]) / 4
        else:
            if tried and budget is not None:
                result.notes.append(
                    worded(f"{device} ran out of memory, so the fit ran again with memory={_size(budget)}.")
                )
            return result
        gc.collect()  # the traceback held the failed try's tensors
        torch.cuda.empty_cache()
    raise out_of_memory(device, budget or 0)


def out_of_memory(device: torch.device, budget: float) -> CoevolveError:
    kind = LostWorker if world()[1] > 1 else CoevolveError  # the other ranks are left within a collective
    return kind(f"{device} is out of memory. Set memory={_size(budget)} or less, free the device, or set device=cpu.")


def _size(budget: float) -> str:
    return f"{budget / 1e6:.0f}MB" if budget >= 1e7 else f"{max(budget / 1e3, 1):.0f}KB"
