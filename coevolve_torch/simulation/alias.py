"""Walker's alias method: a weighted draw among all users, in constant time."""

import numpy as np

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import kernel


def alias_table(weights: Array) -> Array:
    """Shape (weights, 2). Row k holds the chance of keeping a uniform draw of k, and the index to take otherwise."""
    table = np.empty((len(weights), 2))
    with np.errstate(invalid="ignore"):
        table[:, 0] = weights / np.cumsum(weights)[-1] * len(weights)
    table[:, 1] = np.argmax(weights)  # for a row that rounding leaves without a donor
    _pair_off(table, np.empty(len(weights), np.int64))
    return table


@kernel
def _pair_off(table: Array, stacks: Array) -> None:
    """Fill each row that is short of 1 from a donor that is not. The two sorts are stacked from the two ends."""
    size = len(table)
    shorts_end = 0
    donors_start = size
    for index in range(size):
        if table[index, 0] < 1:
            stacks[shorts_end] = index
            shorts_end += 1
        else:
            donors_start -= 1
            stacks[donors_start] = index
    while shorts_end > 0 and donors_start < size:
        short = stacks[shorts_end - 1]
        donor = stacks[donors_start]
        table[short, 1] = donor
        table[donor, 0] -= 1 - table[short, 0]
        if table[donor, 0] < 1:
            stacks[shorts_end - 1] = donor
            donors_start += 1
        else:
            shorts_end -= 1
