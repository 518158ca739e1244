"""A binary heap of chains, earliest first.

A chain is the offspring still to come from one event through one channel: a Poisson process whose `rate` fades.
Only its next candidate is on the heap, so the heap grows with the events and not with their offspring.
"""

import numpy as np

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import lean

# `user` or `source` is -1 where it is still to be drawn. For followers, `user` is the poster and `hearers` the length
# that her list had; for a link's own chain, `hearers` is its place in that list.
CHAIN = np.dtype(
    [("time", "f8"), ("rate", "f8"), *((name, "i4") for name in ("parent", "channel", "user", "source", "hearers"))],
    align=True,
)


@lean
def rise(heap: Array, size: int) -> None:
    """Take in the chain at heap[size], using the place after it as scratch."""
    heap[size + 1] = heap[size]
    place, time = size, heap[size].time
    while place > 0 and heap[(place - 1) >> 1].time > time:
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = heap[size + 1]


@lean
def replace_first(heap: Array, size: int) -> None:
    """Put the chain at heap[size] in place of the earliest of the `size` before it."""
    place, time = 0, heap[size].time
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and heap[child + 1].time < heap[child].time:
            child += 1
        if heap[child].time >= time:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = heap[size]
