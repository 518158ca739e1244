"""The share of events that exposure caused.

If exposure x multiplies an event's rate by 1 + θx, then an event is more likely than its mirror image in time by
(1 + θ x_before) / (1 + θ x_after). What is symmetric in time, as a common cause is, cancels. θ is fitted from those
odds, and an event was caused with chance θx / (1 + θx).
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.special import expit, log_expit

from coevolve_torch.questions.influence.exposures import Exposures
from coevolve_torch.questions.influence.streams import AFTER, BEFORE
from coevolve_torch.support.arrays import Array

_MAX_FITTED = 100_000  # events; more would slow the fit of five parameters, and hardly move them
_REACH = 2  # scales by which the fit may shorten the half-life
_BLUR = 0.5  # scales over which kernels are blended, which makes the loss smooth in the half-life
_BLEND_MARGIN = 2  # scales kept beyond where the half-life may go; further ones have no weight in the blend

# The parameters are θ, in units of 1 / mean exposure; the move of the half-life along the grid; and the slopes of
# log θ on an event's three traits, less their prior. All have normal priors, and θ's is flat.
_TRAITS = 3
_PRECISION = np.array([1e-6, 0.25, 4, 4, 4])
_PRIOR_SLOPE = -0.3  # below 0, as exposure counts for less where the rate is high without it
_MAX_SLOPE = 2  # four of the prior's standard deviations; it keeps the search from overflowing
_FIRST_THETA = 0.2  # a modest effect, clear of the bound at 0
_MAX_THETA = 1e3  # by then every exposed event counts as caused
_MIN_LOG_THETA = -14  # by then none does
_SEARCH = {"ftol": 1e-12, "gtol": 1e-7, "maxiter": 200}  # tight, as the loss is a mean and is flat near its least

# Added to a trait before its logarithm, so that events with next to nothing are not far from all others.
_HEAT_FLOOR = 1 / 8  # of the mean
_NEAR_SHARE_FLOOR = 1e-3
_NEAR_FLOOR = 0.3  # retweets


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
    """Each event's log odds against its mirror image, and its chance of having been caused.

    Their Jacobians have shape (events, parameters).
    """

    log_odds: Array
    jacobian: Array
    chance: Array
    chance_jacobian: Array


def _odds(theta: float, exposure: Array, slopes: Array) -> _Odds:
    """`slopes` has the derivatives of θx by each parameter, with shape (2, events, parameters)."""
    ratio = 1 + theta * exposure
    relative = slopes / ratio[:, :, None]
    return _Odds(
        log_odds=np.log(ratio[BEFORE] / ratio[AFTER]),
        jacobian=relative[BEFORE] - relative[AFTER],
        chance=1 - 1 / ratio[BEFORE],
        chance_jacobian=relative[BEFORE] / ratio[BEFORE, :, None],
    )


def _with_errors(odds: _Odds, fitted: Array, precision: Array) -> Share:
    """By the delta method: an event moves the parameters by its score, and they move every chance."""
    jacobian = odds.jacobian[fitted]
    missed = expit(-odds.log_odds[fitted])
    information = (jacobian * (missed * (1 - missed))[:, None]).T @ jacobian + np.diag(precision)
    error = odds.chance - odds.chance.mean()
    error[fitted] += missed * (jacobian @ np.linalg.solve(information, odds.chance_jacobian.sum(0)))
    return Share(odds.chance, error)


def _traits(seen: Exposures, scale: int) -> Array:
    """What θ may vary with, as centred logarithms of shape (events, 3). None changes when time is reversed.

    They are how much everybody was saying of the source, the near share, and how much her followees were saying. Where
    these are high, so is the rate without exposure, and one θ for all would overstate exposure's part.
    """
    heat = seen.expected[:, :, max(scale - 1, 0)].sum(1) / seen.near_share
    columns = [
        heat + heat.mean() * _HEAT_FLOOR + 1e-9,
        seen.near_share + _NEAR_SHARE_FLOOR,
        seen.near[:, :, scale].sum(1) + _NEAR_FLOOR,
    ]
    traits = np.log(np.column_stack(columns))
    return traits - traits.mean(0)


def fit_share(seen: Exposures, longest: float, whole: Array) -> ShareFit:
    """Fit on the events that are `whole`, with a half-life no longer than that at the grid's place `longest`.

    That is where the test is strongest, which errs on the long side. Past it, slow drift would pass for influence.
    """
    centre = round(longest)
    scales = np.arange(max(centre - _BLEND_MARGIN, 0), min(centre + _REACH + _BLEND_MARGIN, seen.near.shape[2]))
    steps = scales - centre
    mean_exposure = max(float(seen.near[:, :, centre].mean()), 1e-9)
    near = np.moveaxis(seen.near[:, :, scales], 1, 0).astype(np.float64, order="C") / mean_exposure
    traits = _traits(seen, centre)
    fitted = np.flatnonzero(whole)
    fitted = fitted[:: len(fitted) // _MAX_FITTED + 1]

    least_move = longest - centre
    most_move = min(least_move + _REACH, steps[-1])
    parameters = scipy.optimize.minimize(
        _loss,
        np.array([_FIRST_THETA, least_move] + [0] * _TRAITS),
        args=(near[:, fitted], traits[fitted], steps),
        jac=True,
        bounds=[(0, _MAX_THETA), (least_move, most_move)] + [(-_MAX_SLOPE, _MAX_SLOPE)] * _TRAITS,
        options=_SEARCH,
    ).x
    odds, exposure = _odds_at(parameters, near, traits, steps)
    move = parameters[1]
    return ShareFit(_with_errors(odds, fitted, _PRECISION), centre + move, exposure)


def _odds_at(parameters: Array, near: Array, traits: Array, steps: Array) -> tuple[_Odds, Array]:
    """The odds, and the exposure x. `near` has shape (2, events, steps), at those `steps` from the central scale."""
    theta, move = parameters[:2]
    blend = np.exp(-((steps - move) ** 2) / (2 * _BLUR**2))
    blend /= blend.sum()
    blend_by_move = blend * (steps - blend @ steps) / _BLUR**2
    gain = np.exp(traits @ (parameters[2:] + _PRIOR_SLOPE))
    exposure = near @ blend * gain
    exposure_by_move = near @ blend_by_move * gain
    slopes = np.dstack([exposure, theta * exposure_by_move, theta * exposure[:, :, None] * traits])
    return _odds(theta, exposure, slopes), exposure


def _loss(parameters: Array, near: Array, traits: Array, steps: Array) -> tuple[float, Array]:
    """The negative log posterior per event, and its gradient."""
    odds, _ = _odds_at(parameters, near, traits, steps)
    value = _PRECISION @ parameters**2 / 2 - log_expit(odds.log_odds).sum()
    gradient = _PRECISION * parameters - expit(-odds.log_odds) @ odds.jacobian
    return value / len(traits), gradient / len(traits)


def refit_share(exposure: Array, whole: Array) -> Share:
    """The share in a group of events, which gets its own θ. `exposure` is the group's part of a `ShareFit`'s."""
    fitted = np.flatnonzero(whole)
    theta = _best_theta(*exposure[:, fitted])
    odds = _odds(theta, exposure, exposure[:, :, None])
    return _with_errors(odds, fitted, _PRECISION[:1])


def _best_theta(before: Array, after: Array) -> float:
    def score(theta: float) -> float:
        return float(np.sum((before - after) / ((1 + theta * before) * (2 + theta * (before + after)))))

    if score(0) <= 0:
        return 0
    if score(_MAX_THETA) >= 0:
        return _MAX_THETA
    return scipy.optimize.brentq(score, 0, _MAX_THETA)


def caused_without_mirror(seen: Exposures, scale: int) -> float:
    """How many events exposure would get if all excess before them were its doing, common causes included.

    Given the times of all the source's retweets, the near ones fall as they do with odds (1 + θx) / (1 + θ E[x]).
    """
    near = seen.near[:, BEFORE, scale].astype(np.float64)
    expected = seen.expected[:, BEFORE, scale].astype(np.float64)
    traits = _traits(seen, scale)[:, :2]  # the third depends on where the near retweets fall
    gain = np.exp(_PRIOR_SLOPE * traits.sum(1)) / max(expected.mean(), 1e-9)
    near = near * gain
    expected = expected * gain

    def loss(log_theta: float) -> float:
        theta = np.exp(log_theta)
        return float(np.log((1 + theta * expected) / (1 + theta * near)).sum())

    best = scipy.optimize.minimize_scalar(loss, bounds=(_MIN_LOG_THETA, np.log(_MAX_THETA)), options={"xatol": 1e-4})
    return float((1 - 1 / (1 + np.exp(best.x) * near)).sum())
