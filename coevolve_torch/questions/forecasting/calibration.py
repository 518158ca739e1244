"""Correcting a simulated forecast by how the same simulation did on the periods just past."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from coevolve_torch.questions.forecasting.distributions import NegativeBinomial, interval_levels
from coevolve_torch.questions.forecasting.levels import level_of, period_weights
from coevolve_torch.support.arrays import Array

_BIAS_DISCOUNT = 0.95  # for each period: near 1, as the model's bias lasts
_ERROR_DISCOUNT = 0.7  # lower, as calm or rough spells do not
_PSEUDO_EVENTS = 3.0  # keeps the factor of a rare measure near 1
_USER_PRIORS = (np.inf, 100.0, 30.0, 8.0)  # pseudo-events to try; the first gives nobody a level of her own
_WIDENING = 3  # over the effective number of past errors: they are few, and the weights had seen them
_CEILING_FACTOR = 2  # times the median run: lower trims runs that did not explode
_CEILING_MARGIN = 5  # events, so that small counts are not trimmed for their chance alone
_PERIODS_TO_LEARN = 2  # the earliest have too little before them to be scored in hindsight


def ceiling(totals: Array) -> float:
    """A run counts for no more than this. Near the critical point a few runs explode, where people would tire."""
    return _CEILING_FACTOR * float(np.median(totals)) + _CEILING_MARGIN


def trimmed(runs: scipy.sparse.csr_array, like: scipy.sparse.csr_array | None = None) -> scipy.sparse.csr_array:
    """The runs, with those past the ceiling scaled down to it.

    Runs of a scenario take the ceiling of the unchanged ones that they are `like`, moved by the usual change. A median
    of their own would bring back the noise that pairing them removed.
    """
    totals = _totals(runs)
    highest = ceiling(totals)
    if like is not None:
        unchanged = _totals(like)
        is_usual = (totals <= highest) & (unchanged <= ceiling(unchanged))
        usual_change = (totals - unchanged)[is_usual].mean() if is_usual.any() else 0.0
        highest = max(ceiling(unchanged) + _CEILING_FACTOR * usual_change, _CEILING_MARGIN)
    return scipy.sparse.diags_array(_scales(totals, highest)) @ runs


def _totals(runs: scipy.sparse.csr_array) -> Array:
    return runs[:, [-1]].toarray()[:, 0]


def _scales(totals: Array, highest: float) -> Array:
    return np.minimum(1, highest / np.maximum(totals, 1))


class Moments(NamedTuple):
    """Of each count over the runs, with those past the ceiling scaled down to it. Shapes (users + 1,)."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, runs: scipy.sparse.csr_array) -> "Moments":
        count = runs.shape[0]
        totals = _totals(runs)
        scale = _scales(totals, ceiling(totals))
        mean = scale @ runs / count
        mean_square = scale**2 @ runs.astype(np.float64).power(2) / count
        return cls(mean, (mean_square - mean**2).clip(0) * count / (count - 1))

    def for_the_record(self) -> "Moments":
        """Of the variances just the total's, as a `Record` asks for no other."""
        return self._replace(variance=self.variance[-1:].copy())


class Hindsight(NamedTuple):
    """Each past period's total, and its forecast as corrected by the periods before it alone."""

    truth: Array
    mean: Array
    low: Array
    high: Array


class Record(NamedTuple):
    """One measure in the periods just past, earliest first: what was simulated from each one's start, and the truth.

    `stretch` is the horizon over the length of those periods.
    """

    simulated: list[Moments]
    truth: list[Array]
    stretch: float

    @property
    def simulated_totals(self) -> Array:
        return np.array([moments.mean[-1] for moments in self.simulated])

    @property
    def true_totals(self) -> Array:
        return np.array([counts[-1] for counts in self.truth])

    def total_factor(self) -> float:
        """The level of the total: what came over what was simulated."""
        weight = period_weights(len(self.truth), _BIAS_DISCOUNT)
        return float(level_of(weight @ self.true_totals, weight @ self.simulated_totals, _PSEUDO_EVENTS))

    def total_variance(self, mean: float, run_variance: float) -> float:
        """From the past errors in the logarithm, and never less than the variance of the runs."""
        truth = self.true_totals
        if not len(truth):
            return run_variance
        expected = self.total_factor() * self.simulated_totals + 1
        weight = period_weights(len(truth), _ERROR_DISCOUNT)
        beyond_poisson = np.log((truth + 1) / expected) ** 2 - 1 / expected
        excess = max(0.0, weight @ beyond_poisson / weight.sum())
        from_errors = mean + excess * self.stretch * (mean + 1) ** 2
        widening = 1 + _WIDENING * (weight @ weight) / weight.sum() ** 2
        doubt_of_factor = mean**2 / (truth.sum() + _PSEUDO_EVENTS)
        return float(max(widening * max(run_variance, from_errors), run_variance + doubt_of_factor))

    def user_levels(self) -> tuple[Array, Array]:
        """Each user's level beside everyone's, and its variance, under the prior that would have done best so far."""
        observed = np.zeros(1)
        expected = np.zeros(1)
        errors = np.zeros(len(_USER_PRIORS))
        for moments, truth in zip(self.simulated, self.truth, strict=True):
            given_the_total = moments.mean[:-1] * (truth[-1] + 1) / (moments.mean[-1] + 1)
            tried = [_reweighted(given_the_total, level_of(observed, expected, prior)) for prior in _USER_PRIORS]
            squared_errors = ((np.array(tried) - truth[:-1]) ** 2).sum(1)
            errors = _BIAS_DISCOUNT * errors + squared_errors / (truth[-1] + 1)
            observed = _BIAS_DISCOUNT * observed + truth[:-1]
            expected = _BIAS_DISCOUNT * expected + given_the_total
        best_prior = _USER_PRIORS[int(np.argmin(errors))]
        variance = 1 / (observed + min(_USER_PRIORS))
        return level_of(observed, expected, best_prior), variance

    def factors(self, unchanged: Array) -> Array:
        """What each user's simulated mean, and then their total, is multiplied by. Shapes (users + 1,)."""
        user_factors = _reweighted(np.ones(len(unchanged) - 1), self.user_levels()[0], unchanged[:-1])
        return self.total_factor() * np.append(user_factors, 1)

    def corrected(self, futures: list[Moments], once: bool) -> list[NegativeBinomial]:
        """The unchanged future and perhaps a scenario, by the same factors. If `once`, a user's count is 0 or 1."""
        user_doubt = self.user_levels()[1]
        factors = self.factors(futures[0].mean)
        corrected = []
        for moments in futures:
            mean = factors * moments.mean
            run_variance = factors**2 * moments.variance
            if once:
                mean[:-1] = np.minimum(mean[:-1], 1)
            by_chance = np.maximum(run_variance, mean)
            total_variance = self.total_variance(mean[-1], run_variance[-1])
            common_doubt = max(0.0, total_variance - by_chance[-1]) / (mean[-1] + 1) ** 2
            user_variance = by_chance[:-1] + mean[:-1] ** 2 * (common_doubt + user_doubt)
            corrected.append(NegativeBinomial(mean, np.append(user_variance, total_variance), once))
        return corrected

    def hindsight(self, level: float) -> Hindsight:
        first = min(_PERIODS_TO_LEARN, len(self.truth) // 2)
        means = []
        variances = []
        for period in range(first, len(self.truth)):
            earlier = Record(self.simulated[:period], self.truth[:period], 1.0)
            factor = earlier.total_factor()
            moments = self.simulated[period]
            means.append(factor * moments.mean[-1])
            variances.append(earlier.total_variance(means[-1], factor**2 * moments.variance[-1]))
        totals = NegativeBinomial(np.array(means), np.array(variances))
        low, high = totals.quantiles(interval_levels(level))
        return Hindsight(self.true_totals[first:], totals.mean, low, high)


def _reweighted(values: Array, levels: Array, weights: Array | float = 1.0) -> Array:
    """The values times the levels, scaled to keep their weighted sum."""
    before = float(np.sum(weights * values))
    after = float(np.sum(weights * values * levels))
    return values * levels * (before / after if after else 1.0)
