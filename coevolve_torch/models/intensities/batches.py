"""Events with random points, ready for a module: what a fit learns from, and a user's own loop."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import IterableDataset, get_worker_info

from coevolve_torch.models.intensities.intensity import Pairs, joined, output
from coevolve_torch.support.devices import on_device


class Batch(NamedTuple):
    """Some of one process's events and some random points, in any order; `is_event` tells them apart.

    A point stands for exp(`log_weight`) times the module's rate in the integral.
    """

    pairs: Pairs
    is_event: Tensor
    log_weight: Tensor

    def take(self, rows: Tensor | slice) -> "Batch":
        return Batch(self.pairs.take(rows), self.is_event[rows], self.log_weight[rows])

    def to(self, device: torch.device | str) -> "Batch":
        """The batch on a device."""
        pairs = Pairs(*(column.to(device) for column in self.pairs))
        return Batch(pairs, self.is_event.to(device), self.log_weight.to(device))

    def log_likelihood(self, module: nn.Module) -> Tensor:
        """This batch's part of the log-likelihood. Over an epoch the parts add up to an unbiased estimate."""
        logs = output(module, self.pairs)
        expected = (logs + self.log_weight).masked_fill(self.is_event, -torch.inf).exp()
        return torch.where(self.is_event, logs + self.pairs.log_base, 0.0).sum() - expected.sum()

    def logistic_loss(self, module: nn.Module) -> Tensor:
        """The loss of telling the events from the points.

        It has the likelihood's optimum if the model is right, and cannot overflow however bad the start.
        """
        odds = output(module, self.pairs) + self.log_weight
        return softplus(torch.where(self.is_event, -odds, odds)).sum()

    def shuffled(self, parts: int, random: np.random.Generator) -> Iterator["Batch"]:
        order = on_device(random.permutation(len(self.is_event)), self.is_event.device)
        return map(self.take, order.tensor_split(parts))


def together(batches: Sequence[Batch]) -> Batch:
    pairs, is_event, log_weight = zip(*batches, strict=True)
    return Batch(joined(pairs), torch.cat(is_event), torch.cat(log_weight))


class Batches(IterableDataset[Batch]):
    """Each pass is an epoch with fresh points. `draw` gives a share of one, from a seed and (worker, workers)."""

    def __init__(self, draw: Callable[[int, tuple[int, int]], Batch], count: int) -> None:
        self._draw = draw
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Batch]:
        loader = get_worker_info()
        if loader is None:
            seed = int(torch.randint(1 << 62, ()))
            return self._draw(seed, (0, 1)).shuffled(self._count, np.random.default_rng(seed))
        seed = loader.seed - loader.id  # which a DataLoader's workers share, and which is new in each epoch
        parts = len(range(loader.id, self._count, loader.num_workers))
        workers = min(loader.num_workers, self._count)
        if not parts:
            return iter(())
        return self._draw(seed, (loader.id, workers)).shuffled(parts, np.random.default_rng(loader.seed))
