"""Variances that allow for events of one user, or of one source, being alike."""

import numpy as np
import scipy.sparse
from scipy.special import ndtri

from coevolve_torch.support.arrays import Array, group_by
from coevolve_torch.trace.trace import Trace

_FEWEST, _CONFIDENCE = 40, 0.9


def interval(estimate: Array | float, variance: Array | float) -> Array:
    reach = ndtri((1 + _CONFIDENCE) / 2) * np.sqrt(variance)
    return np.array([estimate - reach, estimate + reach])


class Clusters:
    """Groups events by user, and by source. A group with over 1/40 of them is cut into runs of consecutive events.

    Otherwise a trace about one source would be one cluster, and nothing could ever be found in it.
    """

    def __init__(self, trace: Trace, events: Array) -> None:
        self.sums = [_summing(owner[events], events, len(trace.ids)) for owner in (trace.user, trace.source)]

    def totals(self, values: Array) -> list[Array]:
        return [summing @ values for summing in self.sums]

    def variance(self, values: Array) -> Array:
        """Of the sum over the rows of `values`, which have mean 0: by user or by source, whichever is larger."""
        return np.maximum(*(np.square(totals).sum(0) for totals in self.totals(values)))


def _summing(owner: Array, events: Array, users: int) -> scipy.sparse.csr_array:
    by_time = np.argsort(events)
    order, offsets = group_by(owner[by_time], users)
    place = np.arange(len(order)) - np.repeat(offsets[:-1], np.diff(offsets))
    starts = np.flatnonzero(place % (len(order) // _FEWEST + 1) == 0)
    return scipy.sparse.csr_array(
        (np.ones(len(order)), by_time[order], np.append(starts, len(order))), shape=(len(starts), len(order))
    )
