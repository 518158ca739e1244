"""A conditional logit, by Newton's method over blocks of choices. It says which effects cannot be estimated."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError

_MAX_STEPS = 100  # far more than Newton's method takes where there is a maximum
_DECREMENT = 1e-9  # nats; with less to gain, one last step gives nearly every digit
_LONGEST_STEP = 5  # in spreads of the rivals' scores: a longer one overshoots into the flat, where the next is useless
_ROUNDING = 1e-12  # a relative loss below this is the sum's rounding, and no loss
_LEAST_LOG_CHANCE = -300  # smaller chances add nothing, and their products would be denormal, and slow
_LEAST_EIGENVALUE = 1e-15  # of a matrix with a unit diagonal, below which it is rounding
_COLLINEAR = 1e-10  # an effect is, if the earlier ones leave less than this share of its variance
_LEAST_LOADING = 1e-4  # from which an earlier effect is named as a cause of that
_SEPARATION_SLACK = 1e-6  # of the range along a computed direction, which is not exact
_LEAST_PART = 1e-3  # of the largest effect in that direction, from which another is named with it


class Choices(NamedTuple):
    """Each rival's statistics less the chosen one's, (events, rivals, effects); its offset; and each event's cluster.

    The chosen one is the first rival. One that was not at risk has the offset -inf and statistics of 0.
    """

    differences: Tensor
    offset: Tensor
    cluster: Tensor


class Inestimable(Exception):
    """The effect numbered `last` is "constant", "collinear" with the `others`, or "separating" together with them."""

    def __init__(self, cause: str, last: int, others: Sequence[int] = ()) -> None:
        self.cause = cause
        self.last = last
        self.others = list(others)


class Logit(NamedTuple):
    """`clustered` is the sandwich covariance, or None with too few clusters. `null` is the likelihood at 0."""

    estimate: Array
    covariance: Array
    clustered: Array | None
    log_likelihood: float
    null: float


class _Point(NamedTuple):
    """The log-likelihood, its gradient by cluster (clusters, effects), and the information (effects, effects)."""

    value: float
    scores: Array
    information: Array


Blocks = Callable[[], Iterable[Choices]]  # each call is one pass over all the choices


def fit_logit(blocks: Blocks, columns: Sequence[int], clusters: int) -> Logit:
    """Of the effects in these `columns`."""

    def evaluate(weights: Array) -> _Point:
        return _evaluate(blocks, columns, clusters, weights)

    weights = np.zeros(len(columns))
    null = point = evaluate(weights)
    _check_independent(null.information, columns)
    for _ in range(_MAX_STEPS):
        gradient = point.scores.sum(0)
        step = _inverse(point.information) @ gradient
        if gradient @ step < _DECREMENT:
            break
        length = np.sqrt(step @ null.information @ step / -null.value)
        step *= min(1.0, _LONGEST_STEP / length)
        acceptable = point.value - _ROUNDING * abs(null.value)
        point = evaluate(weights + step)
        while not point.value >= acceptable:  # NaN is no gain either
            step /= 2
            point = evaluate(weights + step)
        weights = weights + step
    _check_separation(blocks, columns, (step, weights), np.sqrt(np.diag(null.information)))
    if not gradient @ step < _DECREMENT:
        raise CoevolveError("The effects did not converge. Leave out those that are nearly the same, or rescale them.")
    weights = weights + step
    point = evaluate(weights)
    covariance = _inverse(point.information)
    return Logit(weights, covariance, _sandwich(point.scores, covariance), point.value, null.value)


def _sandwich(scores: Array, covariance: Array) -> Array | None:
    """It needs more clusters with a choice than there are effects."""
    clusters = int(scores.any(1).sum())
    if clusters <= len(covariance):
        return None
    influences = scores @ covariance
    return influences.T @ influences * clusters / (clusters - 1)


def _differences(block: Choices, columns: Sequence[int]) -> Tensor:
    """Shape (events, rivals, columns), in double precision."""
    if len(columns) == block.differences.shape[2]:
        return block.differences.double()
    return block.differences[:, :, list(columns)].double()


def _evaluate(blocks: Blocks, columns: Sequence[int], clusters: int, weights: Array) -> _Point:
    size = len(columns)
    for number, block in enumerate(blocks()):
        rows = _differences(block, columns)
        if number == 0:  # the sums stay on the blocks' device
            value = rows.new_zeros(())
            scores = rows.new_zeros(clusters, size)
            information = rows.new_zeros(size, size)
        log_chances = (rows @ torch.from_numpy(weights).to(rows.device) + block.offset).log_softmax(1)
        weighted = rows * log_chances.clamp(min=_LEAST_LOG_CHANCE).exp()[..., None]
        mean = weighted.sum(1)
        value += log_chances[:, 0].sum()
        scores.index_add_(0, block.cluster, mean, alpha=-1)
        information += weighted.flatten(0, 1).T @ rows.flatten(0, 1) - mean.T @ mean
    return _Point(float(value), scores.cpu().numpy(), information.cpu().numpy())


def _inverse(information: Array) -> Array:
    """By way of a unit diagonal, so that the effects' units do not matter. It is finite even if that is singular."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return (vectors / np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T / scale / scale[:, None]


def _check_independent(information: Array, columns: Sequence[int]) -> None:
    """Regress each effect on those before it."""
    for last, column in enumerate(columns):
        if information[last, last] <= 0:
            raise Inestimable("constant", column)
        scale = np.sqrt(np.diag(information)[: last + 1])
        correlation = information[: last + 1, : last + 1] / scale / scale[:, None]
        with_earlier = correlation[:last, last]
        loadings = np.linalg.solve(correlation[:last, :last], with_earlier)
        if 1 - loadings @ with_earlier < _COLLINEAR:
            involved = np.flatnonzero(np.abs(loadings) > _LEAST_LOADING).tolist()
            raise Inestimable("collinear", column, [columns[effect] for effect in involved])


def _check_separation(blocks: Blocks, columns: Sequence[int], directions: Sequence[Array], scale: Array) -> None:
    """There is no maximum if, along some direction, no rival ever gains on the chosen one.

    Newton's last step points that way if there is one. Single effects are tried first, being the plainest to name.
    """
    tried = np.column_stack([np.eye(len(columns)), *directions])
    lowest = np.zeros(tried.shape[1])
    highest = np.zeros(tried.shape[1])
    for block in blocks():
        rows = _differences(block, columns).flatten(0, 1)
        along = rows @ torch.from_numpy(tried).to(rows.device)
        lowest = np.minimum(lowest, along.amin(0).cpu().numpy())
        highest = np.maximum(highest, along.amax(0).cpu().numpy())
    is_single = np.arange(tried.shape[1]) < len(columns)
    slack = np.where(is_single, 0, _SEPARATION_SLACK) * (highest - lowest)
    one_sided = (np.minimum(highest, -lowest) <= slack) & (highest > lowest)
    if one_sided.any():
        sizes = np.abs(tried[:, one_sided.argmax()]) * scale
        involved = [columns[effect] for effect in np.flatnonzero(sizes > _LEAST_PART * sizes.max()).tolist()]
        raise Inestimable("separating", involved[-1], involved[:-1])
