"""What a forecast believes of a vector of counts."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.stats

from coevolve_torch.support.arrays import Array

_USERS_AT_ONCE = 20_000


class Sampled:
    """The runs themselves, of shape (runs, users + 1)."""

    def __init__(self, runs: scipy.sparse.csr_array) -> None:
        self.runs, self.mean = runs, runs.sum(0) / runs.shape[0]

    def quantiles(self, levels: Array) -> Array:
        runs = self.runs.tocsc()
        blocks = (runs[:, first : first + _USERS_AT_ONCE] for first in range(0, runs.shape[1], _USERS_AT_ONCE))
        return np.hstack([np.quantile(block.toarray(), levels, axis=0, method="inverted_cdf") for block in blocks])


class NegativeBinomial(NamedTuple):
    """Poisson counts whose rates are in doubt. If `once`, a user's count is 0 or 1."""

    mean: Array
    variance: Array
    once: bool = False

    def quantiles(self, levels: Array) -> Array:
        """Shape (levels, counts)."""
        mean = np.maximum(self.mean, 1e-12)
        chance = np.minimum(mean / np.maximum(self.variance, mean), 0.9999)
        size, found = mean * chance / (1 - chance), np.zeros((len(levels), len(mean)), np.int64)
        level, at = np.nonzero(chance**size < levels[:, None])  # most users' quantiles are plainly 0
        found[level, at] = scipy.stats.nbinom.ppf(levels[level], size[at], chance[at])
        if self.once:
            found[:, :-1] = 1 - mean[:-1] < levels[:, None]
        return found


Distribution = Sampled | NegativeBinomial


def interval_levels(level: float) -> Array:
    return np.array([(1 - level) / 2, (1 + level) / 2])
