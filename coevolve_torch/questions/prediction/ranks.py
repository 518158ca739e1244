"""From ranks to metrics. A tie counts as its expectation under a random order."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from coevolve_torch.support.arrays import Array

TIE = 1e-13  # scores this close, relatively, differ by rounding alone
METRICS = ("average_rank", "top1", "hits10", "mrr")
LEVEL = 0.95  # of the intervals
_HITS = 10
_MANY_QUESTIONS = 5000  # from which the intervals are narrow, and fewer draws of the bootstrap do
_DRAWS = 1000
_FEWER_DRAWS = 200


class Ranks(NamedTuple):
    """For each question, the candidates `above` the true one, and those `tied` with it, itself included.

    `missed` is the share of true candidates that were not even scored, or None if all candidates were.
    """

    above: Array
    tied: Array
    missed: float | None = None

    def metrics(self) -> Array:
        """Shape (metrics, questions)."""
        above, tied, _ = self
        rank = above + (tied + 1) / 2
        top = (above == 0) / tied
        hits = np.clip(_HITS - above, 0, tied) / tied
        harmonic = scipy.special.digamma(above + tied + 1) - scipy.special.digamma(above + 1)
        return np.stack([rank, top, hits, harmonic / tied])


def summarise(values: Array, seed: int) -> dict[str, Any]:
    """Means of `Ranks.metrics`, with bootstrap intervals over the questions."""
    count = values.shape[1]
    if not count:
        return dict.fromkeys(METRICS)
    random = np.random.default_rng(seed)
    sums = [
        values @ np.bincount(random.integers(count, size=count), minlength=count)
        for _ in range(_DRAWS if count < _MANY_QUESTIONS else _FEWER_DRAWS)
    ]
    tail = round((1 - LEVEL) / 2, 6)
    intervals = np.quantile(np.array(sums) / count, [tail, 1 - tail], axis=0).T.tolist()
    means = dict(zip(METRICS, values.mean(1).tolist(), strict=True))
    return means | {"intervals": dict(zip(METRICS, intervals, strict=True))}
