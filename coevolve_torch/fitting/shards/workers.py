"""The ranks of torch.distributed."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
import torch.distributed as dist
from torch import Tensor

from coevolve_torch.support.errors import LostWorker

_alone = ContextVar("alone", default=False)


def world() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    joined = dist.is_available() and dist.is_initialized() and not _alone.get()
    return (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)


@contextmanager
def alone(wanted: bool = True) -> Iterator[None]:
    """For work that one rank does by itself, while the group stands."""
    token = _alone.set(wanted)
    try:
        yield
    finally:
        _alone.reset(token)


def total(values: Tensor) -> Tensor:
    """Sum over the ranks, in place."""
    if world()[1] == 1:
        return values
    hosted = values.device.type == "cpu" and dist.get_backend() == "nccl"  # which takes no tensor from the host
    with naming_lost_workers():
        dist.all_reduce(summed := values.cuda() if hosted else values.contiguous())
    return values if summed is values else values.copy_(summed)


def agreed(number: int, device: torch.device) -> int:
    """The largest of the ranks' numbers, which are 0 or more."""
    rank, ranks = world()
    if ranks == 1:
        return number
    return int(total(torch.tensor([number * (at == rank) for at in range(ranks)]).to(device)).max())


def from_leader(content: bytes, device: torch.device) -> bytes:
    """Rank 0's bytes, on every rank."""
    if world()[1] == 1:
        return content
    if not (size := agreed(len(content) * (leads := world()[0] == 0), device)):
        return b""
    mine = torch.frombuffer(bytearray(content if leads else size), dtype=torch.uint8)
    return total(mine.to(device)).cpu().numpy().tobytes()


@contextmanager
def naming_lost_workers() -> Iterator[None]:
    """Around a collective, which fails with a plain RuntimeError when another rank has gone."""
    try:
        yield
    except RuntimeError as error:
        if world()[1] == 1 or isinstance(error, torch.cuda.OutOfMemoryError):
            raise
        raise LostWorker(
            f"Another rank has stopped, or cannot be reached ({cause_of(error)}). Start the job again with resume=true."
        ) from None


def cause_of(error: Exception) -> str:
    """On one line. NCCL names the cause last, after its own source file and version."""
    text = " ".join(str(error).partition("Exception raised from")[0].split())
    return text if len(text) <= 500 else f"{text[:150]} … {text[-350:]}"
