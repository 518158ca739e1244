"""Products with a shard's rows: compiled on the CPU, and gathers and scatters on any other device.

The matrix A has a row for each event and a column for each weight. It is a list of `Entries`, one for each term.
Torch's own CSR product is no quicker on the CPU, and would need a second copy of the rows.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import kernel, unrolled
from coevolve_torch.support.devices import empty
from coevolve_torch.support.indexing import take
from coevolve_torch.support.threads import in_torchs_threads

_ROWS_PER_JOB = 1 << 16  # fewer would not repay handing them to a thread
_LISTED_ROWS = 2048  # rows whose entries are listed at once, few enough to stay in the cache
_DENSE_CELLS = 1 << 25  # bounds the dense copy of rows that a device multiplies
_NEGLIGIBLE = 1e-20  # a weight's share of an event below this adds nothing to the curvature


class Entries(NamedTuple):
    """One term's part of A. Entry e puts `values[e]` (K,) in row `row[e]`, from column `cell[e]` on. Rows ascend."""

    row: Tensor
    cell: Tensor
    values: Tensor

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def cells(self) -> Tensor:
        """The column of each value, shape (entries × K,)."""
        steps = torch.arange(self.width, device=self.cell.device)
        return (self.cell[:, None] + steps).reshape(-1)

    def to(self, device: torch.device) -> "Entries":
        return Entries(self.row.to(device), self.cell.to(device), self.values.to(device))

    def for_kernels(self) -> tuple[Array, Array, Array, tuple[int, ...]]:
        """The first four arguments of the compiled loops."""
        return self.row.numpy(), self.cell.numpy(), self.values.numpy(), unrolled(self.values)


def times(matrix: list[Entries], rows: int, weights: Tensor) -> Tensor:
    """A w, shape (rows,)."""
    product = empty(rows, device=weights.device).zero_()
    if weights.device.type != "cpu":
        for entries in matrix:
            chosen = weights.to(entries.values.dtype).index_select(0, entries.cells()).reshape(entries.values.shape)
            product.index_add_(0, entries.row, (entries.values * chosen).sum(1).double())
        return product
    terms = [entries.for_kernels() for entries in matrix]

    def multiply(start: int) -> None:
        for term in terms:
            _times(*term, start, start + _ROWS_PER_JOB, weights.numpy(), product.numpy())

    in_torchs_threads(multiply, range(0, rows, _ROWS_PER_JOB))
    return product


def add_transposed(matrix: list[Entries], factors: Tensor, sums: Tensor, squared: bool = False) -> None:
    """sums += Aᵀ factors, or the same with every product squared. `factors` is (rows,), and `sums` (weights,)."""
    if sums.device.type != "cpu":
        for entries in matrix:
            chosen = factors.to(entries.values.dtype).index_select(0, entries.row)
            products = (entries.values * chosen[:, None]).double()
            sums.index_add_(0, entries.cells(), (products.square() if squared else products).reshape(-1))
        return

    def add(terms: list[Entries]) -> None:
        for entries in terms:
            _transposed(*entries.for_kernels(), factors.numpy(), squared, sums.numpy())

    # Each term has weights of its own, so no two threads write to one place.
    jobs = [[entries] for entries in matrix] if len(factors) > _ROWS_PER_JOB else [matrix]
    in_torchs_threads(add, jobs)


def larger_shares(
    matrix: list[Entries], factors: Tensor, weights: Tensor, least: float, cell_of: Tensor
) -> list[Entries]:
    """On the CPU, the single values whose product with their row's factor and their weight exceeds `least`.

    `cell_of` (weights,) gives each of those weights its new column.
    """

    def sift(entries: Entries) -> Entries:
        room = entries.values.numel() + 1  # of which only the pages that get filled take any memory
        found = (np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
        count = _sift(*entries.for_kernels(), factors.numpy(), weights.numpy(), least, *found)
        row, cell, values = (torch.from_numpy(column[:count]) for column in found)
        return Entries(row, take(cell_of, cell), values[:, None])

    return in_torchs_threads(sift, matrix)


def outer_products(matrix: list[Entries], rows: int, factors: Tensor, weights: Tensor, least: float = 0.0) -> Tensor:
    """Σ xᵢ xᵢᵀ, where xᵢ is row i times its factor and the weights; shape (weights, weights).

    The CPU leaves out the values of xᵢ that are below `least`.
    """
    if weights.device.type != "cpu":
        return _outer_by_dense_rows(matrix, rows, factors, weights)
    size = len(weights)
    least = max(least, _NEGLIGIBLE)
    terms = [entries.for_kernels() for entries in matrix if len(entries.row)]

    def half_from(first: int) -> Array:
        half = np.zeros((size, size))
        lengths = np.zeros(_LISTED_ROWS, np.int64)
        places = np.empty((_LISTED_ROWS, size + 1), np.uint32)
        parts = np.empty((_LISTED_ROWS, size + 1))
        for start in range(first, min(first + _ROWS_PER_JOB, rows), _LISTED_ROWS):
            for term in terms:
                _collect(*term, start, factors.numpy(), weights.numpy(), least, lengths, places, parts)
            _add_outer(lengths, places, parts, half)
        return half

    half = sum(in_torchs_threads(half_from, range(0, rows, _ROWS_PER_JOB)), np.zeros((size, size)))
    return torch.from_numpy(half + half.T)


def _outer_by_dense_rows(matrix: list[Entries], rows: int, factors: Tensor, weights: Tensor) -> Tensor:
    size = len(weights)
    gram = weights.new_zeros(size, size)
    rows_at_once = max(_DENSE_CELLS // max(size, 1), 1)
    for start in range(0, rows, rows_at_once):
        count = min(rows_at_once, rows - start)
        dense = weights.new_zeros((count + 1) * size)  # entries of other rows go to the last, so that nobody waits
        for entries in matrix:
            row = entries.row.long() - start
            places = torch.where(row >= 0, row.clamp(max=count), count)[:, None] * size
            places = places + entries.cells().reshape(entries.values.shape)
            dense.index_add_(0, places.reshape(-1), entries.values.double().reshape(-1))
        scaled = dense.view(count + 1, size)[:count]
        scaled.mul_(factors[start : start + count, None]).mul_(weights)
        gram.addmm_(scaled.T, scaled)
    return gram


# The loops index with unsigned integers, for which numba leaves out its test for a negative index.


@kernel
def _collect(
    row: Array,
    cell: Array,
    values: Array,
    width: tuple[int, ...],
    start: int,
    factors: Array,
    weights: Array,
    least: float,
    lengths: Array,
    places: Array,
    parts: Array,
) -> None:
    """Append a term's entries to the lists of the rows from `start` on, but for those too small to matter.

    A row's list has `lengths[row]` items: a weight's number in `places`, and its share of the event in `parts`.
    """
    first_entry = first_at_least(row, 0, len(row), start)
    stop_entry = first_at_least(row, 0, len(row), start + len(lengths))
    for entry in range(first_entry, stop_entry):
        first_cell = np.uint32(cell[entry])
        own_list = np.uint64(row[entry] - start)
        factor = factors[np.uint64(row[entry])]
        length = lengths[own_list]
        same_row = entry > 0 and row[entry - 1] == row[entry]  # paths give a row several entries
        for column in range(len(width) or values.shape[1]):
            place = first_cell + np.uint32(column)
            part = values[np.uint64(entry), column] * factor * weights[place]
            target = length
            for listed in range(length if same_row else 0):
                if places[own_list, listed] == place:
                    target = listed
                    part = part + parts[own_list, listed]
            places[own_list, np.uint64(target)] = place
            parts[own_list, np.uint64(target)] = part
            length += (part > least) & (target == length)  # with no branch to mispredict
        lengths[own_list] = length


@kernel
def _sift(
    row: Array,
    cell: Array,
    values: Array,
    width: tuple[int, ...],
    factors: Array,
    weights: Array,
    least: float,
    found_row: Array,
    found_cell: Array,
    found_value: Array,
) -> int:
    """List one term's larger values, and return how many they are."""
    count = 0
    for entry in range(len(row)):
        first_cell = np.uint64(cell[entry])
        own_row = row[entry]
        factor = factors[np.uint64(own_row)]
        for column in range(len(width) or values.shape[1]):
            place = first_cell + np.uint64(column)
            value = values[np.uint64(entry), column]
            found_row[np.uint64(count)] = own_row
            found_cell[np.uint64(count)] = place
            found_value[np.uint64(count)] = value
            count += value * factor * weights[place] > least  # with no branch to mispredict
    return count


@kernel
def _add_outer(lengths: Array, places: Array, parts: Array, half: Array) -> None:
    """Add half of each listed row's outer product, and clear the lists."""
    for row in range(len(lengths)):
        for one in range(np.uint64(lengths[row])):
            place = places[row, one]
            part = parts[row, one]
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
    """Add one term's part of A w, for the rows from `start` to `stop`."""
    first_entry = first_at_least(row, 0, len(row), start)
    stop_entry = first_at_least(row, 0, len(row), stop)
    for entry in range(first_entry, stop_entry):
        first_cell = np.uint64(cell[entry])
        value = 0.0
        for column in range(len(width) or values.shape[1]):
            value += values[np.uint64(entry), column] * weights[first_cell + np.uint64(column)]
        product[np.uint64(row[entry])] += value


@kernel
def _transposed(
    row: Array, cell: Array, values: Array, width: tuple[int, ...], factors: Array, squared: bool, sums: Array
) -> None:
    """Add one term's part of Aᵀ factors."""
    for entry in range(len(row)):
        first_cell = np.uint64(cell[entry])
        factor = factors[np.uint64(row[entry])]
        for column in range(len(width) or values.shape[1]):
            value = values[np.uint64(entry), column] * factor
            sums[first_cell + np.uint64(column)] += value * value if squared else value
