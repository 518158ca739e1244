"""The ranks of torch.distributed."""

import torch.distributed as dist
from torch import Tensor

from coevolve_torch.support.errors import CoevolveError


def world() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    return (dist.get_rank(), dist.get_world_size()) if dist.is_available() and dist.is_initialized() else (0, 1)


def total(values: Tensor) -> Tensor:
    """Sum over the ranks, in place."""
    if world()[1] > 1:
        try:
            dist.all_reduce(values)
        except RuntimeError as error:
            cause = str(error).partition("\n")[0][:160]
            raise CoevolveError(f"Another rank has stopped ({cause}). Start the job again with resume=true.") from None
    return values
