"""The ranks of torch.distributed."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch.distributed as dist
from torch import Tensor

from coevolve_torch.support.errors import CoevolveError

_alone = ContextVar("alone", default=False)


def world() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    joined = dist.is_available() and dist.is_initialized() and not _alone.get()
    return (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)


@contextmanager
def alone() -> Iterator[None]:
    """For work that one rank does by itself, while the group stands."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def total(values: Tensor) -> Tensor:
    """Sum over the ranks, in place."""
    if world()[1] > 1:
        with naming_lost_ranks():
            dist.all_reduce(values)
    return values


@contextmanager
def naming_lost_ranks() -> Iterator[None]:
    """Around a collective, which fails with a plain RuntimeError when another rank has gone."""
    try:
        yield
    except RuntimeError as error:
        if world()[1] == 1:
            raise
        cause = str(error).partition("\n")[0][:160]
        raise CoevolveError(f"Another rank has stopped ({cause}). Start the job again with resume=true.") from None
