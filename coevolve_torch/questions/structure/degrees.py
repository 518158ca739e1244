"""Which law the degrees of a graph follow: a Poisson law, or a power law."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

from coevolve_torch.support.arrays import Array

_FEWEST_DEGREES = 3  # distinct ones in a tail, as fewer fit nearly any law
_MOST_MINIMA = 300  # degrees at which a tail may start; each costs a fit
_EXPONENT_BOUNDS = (1.001, 50)  # the law has no finite sum at 1, and by 50 is all at its least degree


def degree_fits(degrees: Array) -> dict[str, Any]:
    """Each fit has its Kolmogorov-Smirnov distance. The power law covers the `tail` share from degree `minimum` on."""
    users_by_degree = np.bincount(degrees)
    return {
        "max": len(users_by_degree) - 1,
        "variance": float(degrees.var()),
        "poisson": _poisson(degrees, users_by_degree),
        "power_law": _best_power_law(degrees, users_by_degree),
    }


def _poisson(degrees: Array, users_by_degree: Array) -> dict[str, float]:
    mean = float(degrees.mean())
    observed = np.cumsum(users_by_degree) / len(degrees)
    expected = scipy.stats.poisson.cdf(np.arange(len(users_by_degree)), mean)
    return {"mean": mean, "ks": float(np.abs(observed - expected).max())}


def _best_power_law(degrees: Array, users_by_degree: Array) -> dict[str, float] | None:
    """The law of the tail that it fits most closely, if there are enough distinct degrees."""
    distinct = np.flatnonzero(users_by_degree[1:]) + 1
    if len(distinct) < _FEWEST_DEGREES:
        return None
    minima = min(len(distinct) - _FEWEST_DEGREES + 1, _MOST_MINIMA)
    tails = [distinct[first:] for first in range(minima)]
    best = min((_power_law(tail, users_by_degree[tail]) for tail in tails), key=lambda law: law["ks"])
    return best | {"tail": float((degrees >= best["minimum"]).mean())}


def _power_law(values: Array, counts: Array) -> dict[str, float]:
    """The discrete law from the least value on, by maximum likelihood (Clauset, Shalizi and Newman, 2009)."""
    least = float(values[0])
    shares = counts / counts.sum()
    mean_log = float(shares @ np.log(values))

    def loss(exponent: float) -> float:
        return exponent * mean_log + np.log(scipy.special.zeta(exponent, least))

    exponent = scipy.optimize.minimize_scalar(loss, bounds=_EXPONENT_BOUNDS, method="bounded").x
    observed_at_least = 1 - (np.cumsum(shares) - shares)
    expected_at_least = scipy.special.zeta(exponent, values) / scipy.special.zeta(exponent, least)
    distance = np.abs(observed_at_least - expected_at_least).max()
    return {"exponent": float(exponent), "minimum": least, "ks": float(distance)}
