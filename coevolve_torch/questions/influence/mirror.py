"""The test: did her followees speak more than chance would have it just before she acted, than just after?"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.special import ndtr, ndtri, owens_t, softmax

from coevolve_torch.questions.influence.clusters import Clusters
from coevolve_torch.questions.influence.exposures import AFTER, BEFORE, Exposures
from coevolve_torch.support.arrays import Array

LEVEL = 0.05
FEWEST_EVENTS = 10
SLOWEST = 2  # the grid's first two half-lives only serve to measure the level around an event
_DAMPING, _MARGIN, _POWER = 0.2, 3, 0.8


class MirrorTest(NamedTuple):
    """`scales` are the places in the grid that had enough exposures, and the other arrays follow them.

    `detectable` is the number of caused events that would be found four times in five.
    """

    p_value: float
    scales: Array
    z: Array
    detectable: Array

    def strongest(self) -> float:
        """The place in the grid where the evidence is, with each weighted by its likelihood ratio."""
        weight = softmax(self.z.clip(0) ** 2 / 2)
        return float(weight @ self.scales)


def mirror_test(seen: Exposures, half_lives: Array, margin: Array, clusters: Clusters) -> MirrorTest:
    """`margin` is each event's distance from the nearest end of what was observed.

    The statistic is linear in the near retweets, with weights that do not depend on when those fall. So its mean is
    0 however the source's retweets are timed. A logarithm of the ratios would find influence in any decline.
    """
    scales, variances, sums, by_user, gains = [], [], [], [], []
    for scale in range(SLOWEST, len(half_lives) - 1):
        near, expected = (side[:, :, scale].astype(np.float64) for side in (seen.near, seen.expected))
        whole = margin >= _MARGIN * half_lives[scale]  # near an end, one side would be cut short
        if np.count_nonzero(whole & (near.sum(1) + expected.sum(1) > 0.25)) < FEWEST_EVENTS:
            continue
        excess = _excess(seen, scale)
        weight = whole[:, None] / (expected + _DAMPING)
        contrast = weight[:, BEFORE] * excess[:, BEFORE] - weight[:, AFTER] * excess[:, AFTER]
        if (variance := clusters.variance(contrast)) < 1e-8:  # every poster is a followee
            continue
        scales.append(scale)
        sums.append(contrast.sum())
        variances.append(variance)
        by_user.append(clusters.totals(contrast)[0])
        gains.append(_gain(seen, scale, weight[:, BEFORE]))
    if not scales:
        return MirrorTest(1.0, np.empty(0, int), np.empty(0), np.empty(0))
    z = np.array(sums) / np.sqrt(variances)
    unit = np.array(by_user) / np.maximum(np.linalg.norm(by_user, axis=1, keepdims=True), 1e-300)
    alike = np.clip((unit[1:] * unit[:-1]).sum(1), -0.99, 1)
    needed = scipy.optimize.brentq(lambda bar: _tail_of_largest(bar, alike) - LEVEL, 1, 6) + ndtri(_POWER)
    # n caused events add n × mean to the sum and n × square to its variance; solve for z = needed.
    mean, square = np.maximum(gains, 1e-12).T
    half = needed**2 * square / mean**2 / 2
    detectable = half + np.sqrt(half**2 + needed**2 * np.array(variances) / mean**2)
    return MirrorTest(_tail_of_largest(z.max(), alike), np.array(scales), z, detectable)


def _excess(seen: Exposures, scale: int) -> Array:
    """Near retweets beyond those expected from the source's timing, the followees' pace, and the level around.

    People follow those who are active now, and who later fall quiet; the pace takes that out. The level is measured on
    both sides together, at four times the half-life.
    """
    around = seen.expected[:, :, scale - SLOWEST] * seen.pace_at(scale - SLOWEST)
    level = (seen.near[:, :, scale - SLOWEST].sum(1) + 1) / (around.sum(1) + 1)
    return seen.near[:, :, scale].astype(np.float64) - level[:, None] * seen.expected[:, :, scale] * seen.pace_at(scale)


def _gain(seen: Exposures, scale: int, weight: Array) -> tuple[float, float]:
    """The mean, and roughly the mean square, of what one caused event adds to the statistic."""
    expected = seen.expected[:, BEFORE, scale].astype(np.float64)
    # The retweet that caused it is near, and is drawn in proportion to its kernel; the kernel's square is the next.
    squares = seen.expected[:, BEFORE, scale + 1] * (1 - seen.near_share)
    chance = 1 / (1 + expected)  # per unit of exposure, and lower where there is much of it
    added, total = weight * squares / np.maximum(expected, 1e-30), max(float(chance @ expected), 1e-30)
    return float((chance * expected) @ added) / total, float((chance * expected) @ added**2) / total


def _tail_of_largest(z: float, alike: Array) -> float:
    """Hunter's bound on P(the largest of a chain of normals > z), from the correlations of neighbours."""
    return min(1.0, float(ndtr(-z) + 2 * owens_t(z if z > 0 else 0.0, np.sqrt((1 - alike) / (1 + alike))).sum()))


def tie_excess(seen: Exposures, clusters: Clusters) -> float:
    """The z-score of near retweets at the very instant of the events, which the clock cannot put in order."""
    excess = (seen.tied - seen.tied_expected) / (1 + seen.tied_expected)
    return float(excess.sum() / np.sqrt(max(float(clusters.variance(excess)), 1e-8)))
