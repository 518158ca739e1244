"""Products with a shard's rows: compiled on the CPU, and gathers and scatters on any other device."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import in_threads, kernel, unrolled
from coevolve_torch.support.devices import empty

_ROWS_PER_JOB = 1 << 16
_DENSE_ROWS, _DENSE_CELLS = 2048, 1 << 25


class Block(NamedTuple):
    """Entry e puts `values[e]` (K,) in row `row[e]`, at the weights from `cell[e]` on. Rows ascend."""

    row: Tensor
    cell: Tensor
    values: Tensor

    def cells(self) -> Tensor:
        return (self.cell[:, None] + torch.arange(self.values.shape[1], device=self.cell.device)).reshape(-1)


def times(blocks: list[Block], rows: int, weights: Tensor) -> Tensor:
    """A w, shape (rows,)."""
    product = empty(rows, device=weights.device).zero_()
    if weights.device.type != "cpu":
        for block in blocks:
            chosen = weights.to(block.values.dtype).index_select(0, block.cells()).reshape(block.values.shape)
            product.index_add_(0, block.row, (block.values * chosen).sum(1).double())
        return product
    arrays = [[column.numpy() for column in block] for block in blocks]

    def multiply(start: int) -> None:
        for row, cell, values in arrays:
            _times(row, cell, values, unrolled(values), start, start + _ROWS_PER_JOB, weights.numpy(), product.numpy())

    in_threads(multiply, range(0, rows, _ROWS_PER_JOB))
    return product


def add_transposed(blocks: list[Block], factors: Tensor, sums: Tensor, squared: bool = False) -> None:
    """sums += Aᵀ factors, or the same with every product squared. Each block has weights of its own."""
    if sums.device.type != "cpu":
        for block in blocks:
            products = (block.values * factors.to(block.values.dtype).index_select(0, block.row)[:, None]).double()
            sums.index_add_(0, block.cells(), (products.square() if squared else products).reshape(-1))
        return

    def add(group: list[Block]) -> None:
        for block in group:
            _transposed(
                *(column.numpy() for column in block), unrolled(block.values), factors.numpy(), squared, sums.numpy()
            )

    in_threads(add, [[block] for block in blocks] if len(factors) > _ROWS_PER_JOB else [blocks])


def outer_products(blocks: list[Block], rows: int, factors: Tensor, weights: Tensor) -> Tensor:
    """Σ xᵢ xᵢᵀ, where xᵢ is row i times its factor and the weights; shape (weights, weights)."""
    size = len(weights)
    if weights.device.type != "cpu":
        return _outer_by_products(blocks, rows, factors, weights)
    arrays = [(*(column.numpy() for column in block), unrolled(block.values)) for block in blocks if len(block.row)]
    scales = factors.numpy(), weights.numpy()

    def add(first: int) -> Array:
        gram, lengths = np.zeros((size, size)), np.zeros(_DENSE_ROWS, np.int64)
        places, parts = np.empty((_DENSE_ROWS, size + 1), np.uint32), np.empty((_DENSE_ROWS, size + 1))
        for start in range(first, min(first + _ROWS_PER_JOB, rows), _DENSE_ROWS):
            for block in arrays:
                _collect(*block, start, *scales, lengths, places, parts)
            _add_outer(lengths, places, parts, gram)
        return gram

    half = sum(in_threads(add, range(0, rows, _ROWS_PER_JOB)), np.zeros((size, size)))
    return torch.from_numpy(half + half.T)


def _outer_by_products(blocks: list[Block], rows: int, factors: Tensor, weights: Tensor) -> Tensor:
    size = len(weights)
    gram, step = weights.new_zeros(size, size), max(_DENSE_CELLS // max(size, 1), 1)
    for start in range(0, rows, step):
        count = min(step, rows - start)
        dense = weights.new_zeros((count + 1) * size)  # entries of other rows go to the last, so that nobody waits
        for block in blocks:
            row = block.row.long() - start
            places = torch.where(row >= 0, row.clamp(max=count), count)[:, None] * size
            places = places + block.cells().reshape(block.values.shape)
            dense.index_add_(0, places.reshape(-1), block.values.double().reshape(-1))
        scaled = dense.view(count + 1, size)[:count].mul_(factors[start : start + count, None]).mul_(weights)
        gram.addmm_(scaled.T, scaled)
    return gram


@kernel
def _collect(
    row: Array,
    cell: Array,
    values: Array,
    width: tuple[int, ...],
    start: int,
    factors: Array,
    weights: Array,
    lengths: Array,
    places: Array,
    parts: Array,
) -> None:
    """Append a block's entries to the lists of the rows from `start` on, but for those too small to matter."""
    for entry in range(first_at_least(row, 0, len(row), start), first_at_least(row, 0, len(row), start + len(lengths))):
        first, at, factor = np.uint32(cell[entry]), np.uint64(row[entry] - start), factors[np.uint64(row[entry])]
        length, again = lengths[at], entry > 0 and row[entry - 1] == row[entry]  # paths give a row several entries
        for column in range(len(width) or values.shape[1]):
            place, free = first + np.uint32(column), length
            part = values[np.uint64(entry), column] * factor * weights[place]
            for listed in range(length if again else 0):
                if places[at, listed] == place:
                    free, part = listed, part + parts[at, listed]
            places[at, np.uint64(free)], parts[at, np.uint64(free)] = place, part
            length += (part > 1e-20) & (free == length)
        lengths[at] = length


@kernel
def _add_outer(lengths: Array, places: Array, parts: Array, half: Array) -> None:
    """Add half of each listed row's outer product, and clear the lists."""
    for row in range(len(lengths)):
        for one in range(np.uint64(lengths[row])):
            place, part = places[row, one], parts[row, one]
            half[place, place] += 0.5 * part * part
            for other in range(one):
                half[place, places[row, other]] += part * parts[row, other]
        lengths[row] = 0


@kernel
def _times(
    row: Array,
    cell: Array,
    values: Array,
    width: tuple[int, ...],
    start: int,
    stop: int,
    weights: Array,
    product: Array,
) -> None:
    for entry in range(first_at_least(row, 0, len(row), start), first_at_least(row, 0, len(row), stop)):
        first, value = np.uint64(cell[entry]), 0.0
        for column in range(len(width) or values.shape[1]):
            value += values[np.uint64(entry), column] * weights[first + np.uint64(column)]
        product[np.uint64(row[entry])] += value


@kernel
def _transposed(
    row: Array, cell: Array, values: Array, width: tuple[int, ...], factors: Array, squared: bool, sums: Array
) -> None:
    for entry in range(len(row)):
        first, factor = np.uint64(cell[entry]), factors[np.uint64(row[entry])]
        for column in range(len(width) or values.shape[1]):
            value = values[np.uint64(entry), column] * factor
            sums[first + np.uint64(column)] += value * value if squared else value
