"""A binary heap of chains, earliest first.

A chain is the offspring still to come from one event through one channel: a Poisson process whose `rate` fades.
Only its next candidate is on the heap, so the heap grows with the events and not with their offspring.
"""

import numpy as np

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import lean

CHAIN = np.dtype(
    [
        ("time", "f8"),  # of its next candidate
        ("rate", "f8"),  # what is left of it at that time
        ("parent", "i4"),
        ("channel", "i4"),
        ("user", "i4"),  # -1 if still to be drawn; for a chain to followers, the poster
        ("source", "i4"),  # -1 if still to be drawn
        ("hearers", "i4"),  # the length that the poster's list had; for a link's own chain, its place in the list
    ],
    align=True,
)


@lean
def rise(heap: Array, size: int) -> None:
    """Take in the chain at heap[size], using the place after it as scratch."""
    heap[size + 1] = heap[size]
    time = heap[size].time
    place = size
    while place > 0 and heap[(place - 1) >> 1].time > time:
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = heap[size + 1]


@lean
def replace_first(heap: Array, size: int) -> None:
    """Put the chain at heap[size] in place of the earliest of the `size` before it."""
    time = heap[size].time
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and heap[child + 1].time < heap[child].time:
            child += 1
        if heap[child].time >= time:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = heap[size]
