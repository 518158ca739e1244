"""Blocks that are made when first needed, kept up to a budget, and else made again on each pass."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from torch import Tensor

from coevolve_torch.support.budget import how_many_fit

Block = TypeVar("Block", bound=tuple[Tensor, ...])
CHEAP_ROWS = 10_000_000  # up to which whole risk sets take seconds
_KEPT_BYTES = 1_600_000_000


class Kept(Generic[Block]):
    """`make` gives the block of each number below `count`. `done` is told of each, on each pass."""

    def __init__(self, count: int, make: Callable[[int], Block], done: Callable[[Block], Any]) -> None:
        self._count = count
        self._make = make
        self._room = min(_KEPT_BYTES, how_many_fit(1))
        self._done = done
        self._kept: dict[int, Block] = {}

    def __len__(self) -> int:
        return self._count

    def __call__(self) -> Iterator[Block]:
        for number in range(self._count):
            block = self._kept.get(number)
            if block is None:
                block = self._make(number)
                self._room -= sum(part.nbytes for part in block)
                if self._room >= 0:
                    self._kept[number] = block
            yield block
            self._done(block)
