"""The share of events that exposure caused.

If exposure x multiplies an event's rate by 1 + θx, then an event is more likely than its mirror image in time by
(1 + θ x_before) / (1 + θ x_after). What is symmetric in time, as a common cause is, cancels. θ is fitted from those
odds, and an event was caused with chance θx / (1 + θx).
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.special import expit, log_expit

from coevolve_torch.questions.influence.exposures import AFTER, BEFORE, Exposures
from coevolve_torch.support.arrays import Array

_MAX_FITTED = 100_000
_REACH, _BLUR = 2, 0.5  # in steps of the grid: how far the fit may shorten the half-life, and how kernels are blended
_PRIOR_SLOPE = -0.3
# The parameters are θ, in units of 1 / mean exposure; the move of the half-life along the grid; and the slopes of
# log θ on an event's three traits, less their prior. All have normal priors, and θ's is flat.
_PRECISION = np.array([1e-6, 0.25, 4, 4, 4])
_MAX_THETA = 1e3


class Share(NamedTuple):
    """`chance` is each event's chance of having been caused, and `error` what it adds to the error of their sum."""

    chance: Array
    error: Array


class ShareFit(NamedTuple):
    """`scale` is the half-life's place in the grid, and `exposure` is x with shape (2, events), scaled by traits."""

    share: Share
    scale: float
    exposure: Array


class _Odds(NamedTuple):
    log_odds: Array
    jacobian: Array
    chance: Array
    chance_jacobian: Array


def _odds(theta: float, exposure: Array, slopes: Array) -> _Odds:
    """`slopes` has the derivatives of θx by each parameter, with shape (2, events, parameters)."""
    ratio = 1 + theta * exposure
    relative = slopes / ratio[:, :, None]
    return _Odds(
        np.log(ratio[BEFORE] / ratio[AFTER]),
        relative[BEFORE] - relative[AFTER],
        1 - 1 / ratio[BEFORE],
        relative[BEFORE] / ratio[BEFORE, :, None],
    )


def _with_errors(odds: _Odds, fitted: Array, precision: Array) -> Share:
    """By the delta method: an event moves the parameters by its score, and they move every chance."""
    jacobian, missed = odds.jacobian[fitted], expit(-odds.log_odds[fitted])
    information = (jacobian * (missed * (1 - missed))[:, None]).T @ jacobian + np.diag(precision)
    error = odds.chance - odds.chance.mean()
    error[fitted] += missed * (jacobian @ np.linalg.solve(information, odds.chance_jacobian.sum(0)))
    return Share(odds.chance, error)


def _traits(seen: Exposures, scale: int) -> Array:
    """What θ may vary with. None changes when time is reversed.

    They are how much everybody was saying of the source, the near share, and how much her followees were saying. Where
    these are high, so is the rate without exposure, and one θ for all would overstate exposure's part.
    """
    heat = seen.expected[:, :, max(scale - 1, 0)].sum(1) / seen.near_share
    traits = np.log(
        np.column_stack([heat + heat.mean() / 8 + 1e-9, seen.near_share + 1e-3, seen.near[:, :, scale].sum(1) + 0.3])
    )
    return traits - traits.mean(0)


def fit_share(seen: Exposures, longest: float, whole: Array) -> ShareFit:
    """Fit on the events that are `whole`, with a half-life no longer than that at the grid's place `longest`.

    That is where the test is strongest, which errs on the long side. Past it, slow drift would pass for influence.
    """
    centre = round(longest)
    steps = np.arange(max(centre - 2, 0), min(centre + _REACH + 2, seen.near.shape[2])) - centre
    unit = max(float(seen.near[:, :, centre].mean()), 1e-9)
    near = np.moveaxis(seen.near[:, :, centre + steps], 1, 0).astype(np.float64, order="C") / unit
    traits, fitted = _traits(seen, centre), np.flatnonzero(whole)
    fitted = fitted[:: len(fitted) // _MAX_FITTED + 1]

    def at(parameters: Array, near: Array, traits: Array) -> tuple[_Odds, Array]:
        theta, move = parameters[:2]
        blend = np.exp(-((steps - move) ** 2) / (2 * _BLUR**2))
        blend /= blend.sum()
        gain = np.exp(traits @ (parameters[2:] + _PRIOR_SLOPE))
        exposure, turned = near @ blend * gain, near @ (blend * (steps - blend @ steps) / _BLUR**2) * gain
        slopes = np.dstack([exposure, theta * turned, theta * exposure[:, :, None] * traits])
        return _odds(theta, exposure, slopes), exposure

    def loss(parameters: Array, near: Array, traits: Array) -> tuple[float, Array]:
        odds = at(parameters, near, traits)[0]
        value = _PRECISION @ parameters**2 / 2 - log_expit(odds.log_odds).sum()
        return value / len(traits), (_PRECISION * parameters - expit(-odds.log_odds) @ odds.jacobian) / len(traits)

    parameters = scipy.optimize.minimize(
        loss,
        np.array([0.2, longest - centre, 0, 0, 0]),
        (near[:, fitted], traits[fitted]),
        jac=True,
        bounds=[(0, _MAX_THETA), (longest - centre, min(longest - centre + _REACH, steps[-1])), *[(-2, 2)] * 3],
        options={"ftol": 1e-12, "gtol": 1e-7, "maxiter": 200},
    ).x
    odds, exposure = at(parameters, near, traits)
    return ShareFit(_with_errors(odds, fitted, _PRECISION), centre + parameters[1], exposure)


def refit_share(exposure: Array, whole: Array) -> Share:
    """The share in a group of events, which gets its own θ."""
    fitted = np.flatnonzero(whole)
    before, after = exposure[:, fitted]

    def score(theta: float) -> float:
        return float(np.sum((before - after) / ((1 + theta * before) * (2 + theta * (before + after)))))

    theta = (
        0 if score(0) <= 0 else _MAX_THETA if score(_MAX_THETA) >= 0 else scipy.optimize.brentq(score, 0, _MAX_THETA)
    )
    return _with_errors(_odds(theta, exposure, exposure[:, :, None]), fitted, _PRECISION[:1])


def caused_without_mirror(seen: Exposures, scale: int) -> float:
    """How many events exposure would get if all excess before them were its doing, common causes included.

    Given the times of all the source's retweets, the near ones fall as they do with odds (1 + θx) / (1 + θ E[x]).
    """
    near, expected = (sums[:, BEFORE, scale].astype(np.float64) for sums in (seen.near, seen.expected))
    gain = np.exp(_PRIOR_SLOPE * _traits(seen, scale)[:, :2].sum(1)) / max(expected.mean(), 1e-9)
    near, expected = near * gain, expected * gain

    def loss(log_theta: float) -> float:
        return float(np.log((1 + np.exp(log_theta) * expected) / (1 + np.exp(log_theta) * near)).sum())

    theta = np.exp(scipy.optimize.minimize_scalar(loss, bounds=(-14, np.log(_MAX_THETA)), options={"xatol": 1e-4}).x)
    return float((1 - 1 / (1 + theta * near)).sum())
