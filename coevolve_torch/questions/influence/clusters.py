"""Variances that allow for events of one user, or of one source, being alike."""

import numpy as np
import scipy.sparse
from scipy.special import ndtri

from coevolve_torch.support.arrays import Array, group_by
from coevolve_torch.trace.trace import Trace

INTERVAL_LEVEL = 0.9  # so that each end matches the one-sided test at 5%
_FEWEST_CLUSTERS = 40  # fewer make the variance noisy; more cut apart events that are alike


def interval(estimate: Array | float, variance: Array | float) -> Array:
    """The low and the high end of a normal interval at `INTERVAL_LEVEL`, stacked on a first axis."""
    reach = ndtri((1 + INTERVAL_LEVEL) / 2) * np.sqrt(variance)
    return np.array([estimate - reach, estimate + reach])


class Clusters:
    """Groups events by user, and by source. A group with over 1/40 of them is cut into runs of consecutive events.

    Otherwise a trace about one source would be one cluster, and nothing could ever be found in it.
    """

    def __init__(self, trace: Trace, events: Array) -> None:
        self._by_user = _summing_matrix(trace.user[events], events, len(trace.ids))
        self._by_source = _summing_matrix(trace.source[events], events, len(trace.ids))

    def totals_by_user(self, values: Array) -> Array:
        """The sum of `values`, which has a row for each event, within each cluster of a user."""
        return self._by_user @ values

    def variance(self, values: Array) -> Array:
        """Of the sum over the rows of `values`, which have mean 0: by user or by source, whichever is larger."""
        by_user = np.square(self._by_user @ values).sum(0)
        by_source = np.square(self._by_source @ values).sum(0)
        return np.maximum(by_user, by_source)


def _summing_matrix(owner: Array, events: Array, users: int) -> scipy.sparse.csr_array:
    """Shape (clusters, events), with a 1 where the event is in the cluster."""
    count = len(events)
    by_time = np.argsort(events)
    order, offsets = group_by(owner[by_time], users)
    place_in_group = np.arange(count) - np.repeat(offsets[:-1], np.diff(offsets))
    longest_run = count // _FEWEST_CLUSTERS + 1
    starts = np.flatnonzero(place_in_group % longest_run == 0)
    entries = (np.ones(count), by_time[order], np.append(starts, count))
    return scipy.sparse.csr_array(entries, shape=(len(starts), count))
