"""Correcting a simulated forecast by how the same simulation did on the periods just past."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from coevolve_torch.questions.forecasting.distributions import NegativeBinomial, interval_levels
from coevolve_torch.support.arrays import Array

_DISCOUNT, _ERROR_DISCOUNT = 0.95, 0.7  # for each period: the model's bias lasts, and calm or rough spells do not
_PSEUDO_EVENTS = 3.0
_USER_PRIORS = (np.inf, 100.0, 30.0, 8.0)  # in events; the first gives nobody a level of her own


def ceiling(totals: Array) -> float:
    """A run counts for no more than this. Near the critical point a few runs explode, where people would tire."""
    return 2 * float(np.median(totals)) + 5


class Moments(NamedTuple):
    """Of each count over the runs, with those past the ceiling scaled down to it."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, runs: scipy.sparse.csr_array) -> "Moments":
        totals, count = runs[:, [-1]].toarray()[:, 0], runs.shape[0]
        scale = np.minimum(1, ceiling(totals) / np.maximum(totals, 1))
        mean, square = scale @ runs / count, scale**2 @ runs.astype(np.float64).power(2) / count
        return cls(mean, (square - mean**2).clip(0) * count / (count - 1))


class Record(NamedTuple):
    """One measure in the periods just past, earliest first: what was simulated from each one's start, and the truth.

    `stretch` is the horizon over the length of those periods.
    """

    simulated: list[Moments]
    truth: list[Array]
    stretch: float

    def totals(self) -> tuple[Array, Array]:
        return np.array([moments.mean[-1] for moments in self.simulated]), np.array([row[-1] for row in self.truth])

    def total_factor(self) -> float:
        simulated, truth = self.totals()
        weight = _DISCOUNT ** np.arange(len(truth))[::-1]
        return float((weight @ truth + _PSEUDO_EVENTS) / (weight @ simulated + _PSEUDO_EVENTS))

    def total_variance(self, mean: float, chance: float) -> float:
        """From the past errors in the logarithm, and never less than `chance`, the variance of the runs."""
        simulated, truth = self.totals()
        if not len(truth):
            return chance
        expected, weight = self.total_factor() * simulated + 1, _ERROR_DISCOUNT ** np.arange(len(truth))[::-1]
        excess = max(0.0, weight @ (np.log((truth + 1) / expected) ** 2 - 1 / expected) / weight.sum())
        few = 1 + 3 * (weight @ weight) / weight.sum() ** 2  # the errors are few, and the weights had seen them
        doubt = mean**2 / (truth.sum() + _PSEUDO_EVENTS)  # of the factor itself
        return float(max(few * max(chance, mean + excess * self.stretch * (mean + 1) ** 2), chance + doubt))

    def user_factors(self) -> tuple[Array, Array]:
        """Each user's level beside everyone's, and its variance, under the prior that would have done best so far."""
        observed = expected = np.zeros(1)
        errors = np.zeros(len(_USER_PRIORS))
        for moments, truth in zip(self.simulated, self.truth, strict=True):
            share = moments.mean[:-1] * (truth[-1] + 1) / (moments.mean[-1] + 1)
            tried = [_reweighted(share, _user_level(observed, expected, prior)) for prior in _USER_PRIORS]
            errors = _DISCOUNT * errors + ((np.array(tried) - truth[:-1]) ** 2).sum(1) / (truth[-1] + 1)
            observed, expected = _DISCOUNT * observed + truth[:-1], _DISCOUNT * expected + share
        prior = _USER_PRIORS[int(np.argmin(errors))]
        return _user_level(observed, expected, prior), 1 / (observed + min(prior, _USER_PRIORS[-1]))

    def corrected(self, futures: list[Moments], once: bool) -> list[tuple[NegativeBinomial, Array]]:
        """For the unchanged future and perhaps a scenario: the distribution, and the variance of one run."""
        factor, (levels, doubt), found = self.total_factor(), self.user_factors(), []
        base = futures[0].mean[:-1]
        factors = factor * np.append(_reweighted(np.ones(len(base)), levels, base), 1)
        for moments in futures:
            mean, chance = factors * moments.mean, factors**2 * moments.variance
            mean[:-1] = np.minimum(mean[:-1], 1 if once else np.inf)
            total = self.total_variance(mean[-1], chance[-1])
            common = max(0.0, total - max(chance[-1], mean[-1])) / (mean[-1] + 1) ** 2
            variance = np.append(np.maximum(chance, mean)[:-1] + mean[:-1] ** 2 * (common + doubt), total)
            found.append((NegativeBinomial(mean, variance, once), chance))
        return found

    def hindsight(self, level: float) -> Array:
        """Rows of truth, mean, low and high: each period's total, as corrected by the periods before it alone."""
        rows = []
        for at in range(min(2, len(self.truth) // 2), len(self.truth)):
            earlier, moments = Record(self.simulated[:at], self.truth[:at], 1.0), self.simulated[at]
            mean = (factor := earlier.total_factor()) * moments.mean[-1]
            variance = earlier.total_variance(mean, factor**2 * moments.variance[-1])
            ends = NegativeBinomial(np.array([mean]), np.array([variance])).quantiles(interval_levels(level))
            rows.append((self.truth[at][-1], mean, *ends[:, 0]))
        return np.array(rows).reshape(-1, 4)


def _user_level(observed: Array, expected: Array, prior: float) -> Array:
    return 1 + (observed - expected) / (expected + prior)


def _reweighted(values: Array, levels: Array, weights: Array | float = 1.0) -> Array:
    """The values times the levels, scaled to keep their weighted sum."""
    after = float(np.sum(weights * values * levels))
    return values * levels * (float(np.sum(weights * values)) / after if after else 1.0)
