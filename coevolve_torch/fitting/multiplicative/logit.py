"""A conditional logit, by Newton's method over blocks of choices. It says which effects cannot be estimated."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError

_MAX_STEPS, _DECREMENT, _COLLINEAR = 100, 1e-9, 1e-10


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
        self.cause, self.last, self.others = cause, last, list(others)


class Logit(NamedTuple):
    """`clustered` is the sandwich covariance, or None with too few clusters. `null` is the likelihood at 0."""

    estimate: Array
    covariance: Array
    clustered: Array | None
    log_likelihood: float
    null: float


class _Point(NamedTuple):
    value: float
    scores: Array  # the gradient, by cluster
    information: Array


Blocks = Callable[[], Iterable[Choices]]


def fit_logit(blocks: Blocks, columns: Sequence[int], clusters: int) -> Logit:
    """Of the effects in these `columns`."""

    def at(weights: Array) -> _Point:
        return _evaluate(blocks, columns, clusters, weights)

    weights = np.zeros(len(columns))
    null = point = at(weights)
    _check_independent(null.information, columns)
    for _ in range(_MAX_STEPS):
        gradient = point.scores.sum(0)
        step = _inverse(point.information) @ gradient
        if gradient @ step < _DECREMENT:
            break
        # From far away a full step overshoots into the flat, where the next one is useless.
        step *= min(1.0, 5 / np.sqrt(step @ null.information @ step / -null.value))
        while not (trial := at(weights + step)).value >= point.value - 1e-12 * abs(null.value):
            step /= 2
        weights, point = weights + step, trial
    _check_separation(blocks, columns, (step, weights), np.sqrt(np.diag(null.information)))
    if not gradient @ step < _DECREMENT:
        raise CoevolveError("The effects did not converge. Leave out those that are nearly the same, or rescale them.")
    point = at(weights := weights + step)
    covariance, groups = _inverse(point.information), int(point.scores.any(1).sum())
    spread = point.scores @ covariance
    clustered = spread.T @ spread * groups / (groups - 1) if groups > len(columns) else None
    return Logit(weights, covariance, clustered, point.value, null.value)


def _chosen(block: Choices, columns: Sequence[int]) -> Tensor:
    whole = len(columns) == block.differences.shape[2]
    return (block.differences if whole else block.differences[:, :, list(columns)]).double()


def _evaluate(blocks: Blocks, columns: Sequence[int], clusters: int, weights: Array) -> _Point:
    totals: list[Tensor] = []
    for block in blocks():
        rows, size = _chosen(block, columns), len(columns)
        if not totals:
            totals = [rows.new_zeros(shape) for shape in ((), (clusters, size), (size, size))]
        logs = (rows @ torch.from_numpy(weights).to(rows.device) + block.offset).log_softmax(1)
        weighted = rows * logs.clamp(min=-300).exp()[..., None]
        mean = weighted.sum(1)
        totals[0] += logs[:, 0].sum()
        totals[1].index_add_(0, block.cluster, mean, alpha=-1)
        totals[2] += weighted.flatten(0, 1).T @ rows.flatten(0, 1) - mean.T @ mean
    return _Point(float(totals[0]), totals[1].cpu().numpy(), totals[2].cpu().numpy())


def _inverse(information: Array) -> Array:
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return (vectors / np.maximum(values, 1e-15)) @ vectors.T / scale / scale[:, None]


def _check_independent(information: Array, columns: Sequence[int]) -> None:
    for last, column in enumerate(columns):
        if information[last, last] <= 0:
            raise Inestimable("constant", column)
        scale = np.sqrt(np.diag(information)[: last + 1])
        alike = information[: last + 1, : last + 1] / scale / scale[:, None]
        loadings = np.linalg.solve(alike[:last, :last], alike[:last, last])
        if 1 - loadings @ alike[:last, last] < _COLLINEAR:
            raise Inestimable(
                "collinear", column, [columns[at] for at in np.flatnonzero(np.abs(loadings) > 1e-4).tolist()]
            )


def _check_separation(blocks: Blocks, columns: Sequence[int], directions: Sequence[Array], scale: Array) -> None:
    """There is no maximum if, along some direction, no rival ever gains on the chosen one.

    Newton's last step points that way if there is one. Single effects are tried first, being the plainest to name.
    """
    tried, lowest, highest = np.column_stack([np.eye(len(columns)), *directions]), 0.0, 0.0
    for block in blocks():
        rows = _chosen(block, columns).flatten(0, 1)
        along = rows @ torch.from_numpy(tried).to(rows.device)
        lowest = np.minimum(lowest, along.amin(0).cpu().numpy())
        highest = np.maximum(highest, along.amax(0).cpu().numpy())
    slack = np.where(np.arange(tried.shape[1]) < len(columns), 0, 1e-6) * (highest - lowest)
    for at in np.flatnonzero((np.minimum(highest, -lowest) <= slack) & (highest > lowest)):
        sizes = np.abs(tried[:, at]) * scale
        *others, last = (columns[one] for one in np.flatnonzero(sizes > 1e-3 * sizes.max()).tolist())
        raise Inestimable("separating", last, others)
