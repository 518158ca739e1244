"""A log-linear rate, exp(constant + θ · x), against blocks of the time at risk.

For any θ the best constant makes as many events expected as there were. With it the likelihood is a softmax over all
the time at risk, which cannot overflow.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # whose parts load when they are first used
import torch
from torch import Tensor

from coevolve_torch.fitting.multiplicative.newton import (
    LEAST_LOG_CHANCE,
    Estimate,
    Point,
    chosen_rows,
    influences_of,
    inverse,
    maximum,
)
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.segments import segment_sum

_LONGEST_STEP = 3  # in root mean squares of the change in the scores of events and of rivals
_ROUNDING = 1e-13  # of a statistic's size: a smaller spread is the rounding of its mean


class Exposures(NamedTuple):
    """Rows with their statistics (effects, rows), the log of the time at risk that each stands for, and its cluster."""

    values: Tensor
    log_exposure: Tensor
    cluster: Tensor


Blocks = Callable[[], Iterable[Exposures]]  # each call is one pass, and no block is empty


def fit_poisson(events: Exposures, blocks: Blocks, columns: Sequence[int], clusters: int, is_sampled: bool) -> Estimate:
    """The constant, and then the effects in these `columns`. The events' own exposures are not read.

    If the rows are sampled points, their noise is added to the covariance.
    """
    likelihood = _Poisson(events, blocks, columns)
    null, point = maximum(likelihood)
    count = likelihood.count
    level = point.value / count + 1  # the log rate at the events' mean
    scores, noise = likelihood.scores_and_noise(level, point.weights, clusters)
    if not is_sampled:
        noise = np.zeros_like(noise)

    # So far the statistics count from the events' mean, where the constant is uncorrelated with the effects.
    centred = scipy.linalg.block_diag(1 / count, inverse(point.information))
    to_origin = np.eye(len(centred))
    to_origin[0, 1:] = -on_host(likelihood.centre)[:, 0]
    influences = influences_of(scores, centred)
    added = to_origin @ centred @ noise @ centred @ to_origin.T
    return Estimate(
        estimate=to_origin @ np.append(level, point.weights),
        covariance=to_origin @ centred @ to_origin.T + added,
        influences=None if influences is None else influences @ to_origin.T,
        log_likelihood=point.value,
        null=null.value,
        error=float(np.sqrt(noise[0, 0])),
        noise=added,
    )


class _Poisson:
    def __init__(self, events: Exposures, blocks: Blocks, columns: Sequence[int]) -> None:
        self.blocks = blocks
        self.columns = columns
        self.count = len(events.cluster)
        self.cluster = events.cluster
        values = chosen_rows(events.values, columns)
        # Clamped, so that a value which all events share is their mean to the last digit.
        self.centre = values.mean(1, keepdim=True).clamp(values.amin(1, keepdim=True), values.amax(1, keepdim=True))
        self.events = values - self.centre

    def _centred(self, block: Exposures) -> Tensor:
        return chosen_rows(block.values, self.columns) - self.centre

    def at(self, weights: Array) -> Point:
        """Each block's spread is taken about its own mean, so that a rare statistic keeps its digits."""
        on_its_device = on_device(weights, self.centre.device)
        parts = []
        for block in self.blocks():
            rows = self._centred(block)
            logs = on_its_device @ rows + block.log_exposure
            log_total = logs.logsumexp(0)
            shares = logs.sub_(log_total).clamp_(min=LEAST_LOG_CHANCE).exp_()
            block_mean = rows @ shares
            rows -= block_mean[:, None]
            parts.append((log_total, block_mean, (rows * shares) @ rows.T))
        log_totals, means, spreads = (on_host(torch.stack(part)) for part in zip(*parts, strict=True))
        of_blocks = scipy.special.softmax(log_totals)
        mean = of_blocks @ means
        apart = means - mean
        spread = np.tensordot(of_blocks, spreads, 1) + apart.T * of_blocks @ apart
        is_constant = np.diag(spread) <= (_ROUNDING * mean) ** 2
        spread[is_constant, is_constant] = 0
        value = self.count * (np.log(self.count) - scipy.special.logsumexp(log_totals) - 1)
        return Point(weights, float(value), -self.count * mean[None], self.count * spread)

    def reach(self, first: Point) -> Array:
        return (first.information + on_host(self.events @ self.events.T)) / (_LONGEST_STEP**2 * self.count)

    def differences(self) -> Iterator[Tensor]:
        return map(self._centred, self.blocks())

    def scores_and_noise(self, level: float, weights: Array, clusters: int) -> tuple[Array, Array]:
        """With the constant first: the gradient by cluster, and the sum of squares of what each row adds to it."""
        on_its_device = on_device(weights, self.centre.device)
        scores = segment_sum(_with_constant(self.events).T, self.cluster, clusters)
        noise = scores.new_zeros(len(weights) + 1, len(weights) + 1)
        for block in self.blocks():
            rows = self._centred(block)
            expected = (level + on_its_device @ rows + block.log_exposure).clamp_(min=LEAST_LOG_CHANCE).exp_()
            weighted = _with_constant(rows) * expected
            scores -= segment_sum(weighted.T, block.cluster, clusters)
            noise += weighted @ weighted.T
        return on_host(scores), on_host(noise)


def _with_constant(rows: Tensor) -> Tensor:
    return torch.cat([rows.new_ones(1, rows.shape[1]), rows])
