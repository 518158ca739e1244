"""Products with a shard's rows: compiled on the CPU, and gathers and scatters on any other device."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import compiled, in_threads

_ROWS_PER_JOB = 1 << 16
_DENSE_ROWS = 4096


class Block(NamedTuple):
    """Entry e puts `values[e]` (K,) in row `row[e]`, at the weights from `cell[e]` on. Rows ascend."""

    row: Tensor
    cell: Tensor
    values: Tensor

    def cells(self) -> Tensor:
        return (self.cell[:, None] + torch.arange(self.values.shape[1], device=self.cell.device)).reshape(-1)


def times(blocks: list[Block], rows: int, weights: Tensor) -> Tensor:
    """A w, shape (rows,)."""
    product = weights.new_zeros(rows)
    if weights.device.type != "cpu":
        for block in blocks:
            chosen = weights.to(block.values.dtype).index_select(0, block.cells()).reshape(block.values.shape)
            product.index_add_(0, block.row, (block.values * chosen).sum(1).double())
        return product
    arrays = [[column.numpy() for column in block] for block in blocks]

    def multiply(start: int) -> None:
        for row, cell, values in arrays:
            _times(row, cell, values, start, start + _ROWS_PER_JOB, weights.numpy(), product.numpy())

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
            _transposed(*(column.numpy() for column in block), factors.numpy(), squared, sums.numpy())

    in_threads(add, [[block] for block in blocks] if len(factors) > _ROWS_PER_JOB else [blocks])


def outer_products(blocks: list[Block], rows: int, factors: Tensor, weights: Tensor) -> Tensor:
    """Σ xᵢ xᵢᵀ, where xᵢ is row i times its factor and the weights; shape (weights, weights)."""
    size = len(weights)
    if weights.device.type != "cpu":
        dense = weights.new_zeros(rows * size)
        for block in blocks:
            places = block.row.long()[:, None] * size + block.cells().reshape(block.values.shape)
            dense.index_add_(0, places.reshape(-1), block.values.double().reshape(-1))
        scaled = dense.view(rows, size) * factors[:, None] * weights
        return scaled.T @ scaled
    arrays = [[column.numpy() for column in block] for block in blocks]
    gram, chunk = weights.new_zeros(size, size), weights.new_empty(min(rows, _DENSE_ROWS), size)
    for start in range(0, rows, _DENSE_ROWS):
        scaled = chunk[: rows - start].zero_()
        for row, cell, values in arrays:
            _densify(row, cell, values, start, factors.numpy(), weights.numpy(), scaled.numpy())
        gram.addmm_(scaled.T, scaled)
    return gram


@compiled
def _densify(row: Array, cell: Array, values: Array, start: int, factors: Array, weights: Array, dense: Array) -> None:
    for entry in range(first_at_least(row, 0, len(row), start), first_at_least(row, 0, len(row), start + len(dense))):
        first, place, factor = np.uint64(cell[entry]), np.uint64(row[entry] - start), factors[row[entry]]
        for column in range(values.shape[1]):
            value = values[entry, column] * factor * weights[first + np.uint64(column)]
            dense[place, first + np.uint64(column)] += value if value > 1e-100 else 0.0


@compiled
def _times(row: Array, cell: Array, values: Array, start: int, stop: int, weights: Array, product: Array) -> None:
    for entry in range(first_at_least(row, 0, len(row), start), first_at_least(row, 0, len(row), stop)):
        first, value = np.uint64(cell[entry]), 0.0
        for column in range(values.shape[1]):
            value += values[entry, column] * weights[first + np.uint64(column)]
        product[np.uint64(row[entry])] += value


@compiled
def _transposed(row: Array, cell: Array, values: Array, factors: Array, squared: bool, sums: Array) -> None:
    for entry in range(len(row)):
        first, factor = np.uint64(cell[entry]), factors[np.uint64(row[entry])]
        for column in range(values.shape[1]):
            value = values[entry, column] * factor
            sums[first + np.uint64(column)] += value * value if squared else value
