"""From scores to ranks, and from ranks to metrics. A tie counts as its expectation under a random order."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special
from torch import Tensor

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled, in_threads
from coevolve_torch.support.devices import on_device

TIE = 1e-13  # scores this close, relatively, differ by rounding alone
METRICS = ("average_rank", "top1", "hits10", "mrr")


class Ranks(NamedTuple):
    """For each question, the candidates `above` the true one, and those `tied` with it, itself included."""

    above: Array
    tied: Array

    def metrics(self) -> Array:
        """Shape (metrics, questions)."""
        above, tied = self
        harmonic = scipy.special.digamma(above + tied + 1) - scipy.special.digamma(above + 1)
        return np.stack(
            [above + (tied + 1) / 2, (above == 0) / tied, np.clip(10 - above, 0, tied) / tied, harmonic / tied]
        )


def join_ranks(parts: list[Array]) -> Ranks:
    return Ranks(*np.concatenate([np.empty((2, 0), np.int64), *parts], axis=1))


def rank_in_rows(scores: Tensor, truth: Array) -> Array:
    """Counts of shape (2, questions), from scores (questions, candidates)."""
    true = scores.gather(1, on_device(truth.astype(np.int64), scores.device)[:, None])
    low, high = true - TIE * true.abs(), true + TIE * true.abs()
    if scores.device.type != "cpu":
        above = (scores > high).sum(1).cpu().numpy()
        return np.stack([above, (scores >= low).sum(1).cpu().numpy() - above])
    step = max(1, (1 << 21) // scores.shape[1])
    arrays = scores.numpy(), low.numpy()[:, 0], high.numpy()[:, 0]
    return np.concatenate(
        in_threads(lambda at: _count(*(a[at : at + step] for a in arrays)), range(0, len(truth), step)), axis=1
    )


@compiled
def _count(scores: Array, low: Array, high: Array) -> Array:
    counts = np.empty((2, len(scores)), np.int64)
    for query in range(len(scores)):
        above, reaching, row, least, most = 0, 0, scores[query], low[query], high[query]
        for candidate in range(len(row)):
            above += row[candidate] > most
            reaching += row[candidate] >= least
        counts[0, query], counts[1, query] = above, reaching - above
    return counts


def summarise(values: Array, seed: int) -> dict[str, Any]:
    """Means of `Ranks.metrics`, with 95% bootstrap intervals over the questions."""
    if not (count := values.shape[1]):
        return dict.fromkeys(METRICS)
    random = np.random.default_rng(seed)
    draws = [
        values @ np.bincount(random.integers(count, size=count), minlength=count)
        for _ in range(1000 if count < 5000 else 200)
    ]
    intervals = np.quantile(np.array(draws) / count, [0.025, 0.975], axis=0).T.tolist()
    return {
        **dict(zip(METRICS, values.mean(1).tolist(), strict=True)),
        "intervals": dict(zip(METRICS, intervals, strict=True)),
    }
