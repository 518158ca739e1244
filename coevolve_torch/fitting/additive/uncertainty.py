"""Standard errors from the observed information, and intervals that stay sound at zero."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.fitting.additive.information import variances
from coevolve_torch.fitting.gradient.curvature import slopes
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.design import process_design
from coevolve_torch.fitting.solvers.prior import Prior
from coevolve_torch.fitting.solvers.problem import Problem
from coevolve_torch.fitting.solvers.weight_vector import WeightVector
from coevolve_torch.models.additive.likelihood import process_log_likelihood
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.parameters import Columns
from coevolve_torch.models.additive.weights import Linear, Network, natural_coefficients
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array, position_in
from coevolve_torch.support.intervals import Z95

_HELD = 1e200  # the precision of a reference level, which is 0 by definition


class Spread(NamedTuple):
    """What gives the standard error and the 95% interval of any coefficient of one term.

    `mass` has the coefficients' shape. Only the sorted `cells` that have an event keep their `error`; that of the
    others follows from their mass. `freedom` is the term's degrees of freedom, of which a prior takes some.
    """

    mass: Tensor
    prior: Prior
    cells: Array
    error: Array
    freedom: float

    def at(self, cells: Array, values: Array) -> Columns:
        """For the coefficients at these places, which have these values.

        The interval inverts a score test whose variance grows with the weight, as a Poisson count's does. It is never
        negative, and has an upper end even for a weight with no event.
        """
        where = tuple(map(torch.from_numpy, np.divmod(cells, self.mass.shape[1])))
        prior = Prior(*(part.expand(self.mass.shape)[where] for part in (self.prior.pseudo, self.prior.mode)))
        weights = torch.tensor(values)
        pseudo = prior.pseudo
        per_event = 1 / prior.with_mass(self.mass[where])
        error = _error(1 / _precision(pseudo, weights), pseudo, per_event)
        known = position_in(self.cells, cells)
        error.numpy()[known >= 0] = self.error[known[known >= 0]]
        middle = weights + Z95**2 * per_event / 2
        half_width = Z95 * per_event * ((error / per_event).square() + Z95**2 / 4).sqrt()
        low = (middle - half_width).nan_to_num().clamp(min=0)
        return {"se": error.numpy(), "low": low.numpy(), "high": (middle + half_width).numpy()}


def _precision(pseudo: Tensor, weights: Tensor) -> Tensor:
    """The prior's information."""
    return torch.where(pseudo > 0, pseudo / weights.square(), 0.0)


def _error(variance: Tensor, events: Tensor, per_event: Tensor) -> Tensor:
    """No weight outgrows the events that it could explain, and one more. Each adds `per_event` to it."""
    return torch.minimum(variance.sqrt(), (events + 1) * per_event)


@torch.no_grad()
def linear_spreads(model: Model, shards: Shards, process: str, priors: list[Prior] | None) -> dict[str, Spread]:
    """For a model on the CPU."""
    vector = WeightVector(model, shards.whole, process)
    on_cpu = None if priors is None else _as_held(priors)
    return spreads_of(Problem(vector, process_design(model, process, shards, last=True), shards, on_cpu), shards.memory)


def _as_held(priors: list[Prior]) -> list[Prior]:
    """On the CPU. A weight that was held at 0 has no pseudo-events."""
    return [Prior(one.events.cpu(), one.mode.cpu()) for one in priors]


@torch.no_grad()
def spreads_of(problem: Problem, memory: float | None) -> dict[str, Spread]:
    """At the weights that its model holds. A user's weights vary jointly, as do a source's and the shared ones."""
    vector = problem.vector
    model = vector.model
    nothing = torch.zeros(1, 1, dtype=torch.float64)
    priors = _as_held(problem.prior or [Prior(nothing, nothing)] * len(vector.terms))
    cells = [touched.cells() for touched in problem.touched]
    weights = torch.cat(
        [model.table_of(term).coefficients_at(own) for term, own in zip(vector.terms, cells, strict=True)]
    )
    precision = _precision(problem.pseudo, weights)
    references = [0] * len(vector.terms)
    for at, own in enumerate(precision.split(problem.sizes)):
        table = model.table_of(vector.terms[at])
        if isinstance(table, Linear):
            is_reference = table.reported()[1].flatten()
            own.masked_fill_(is_reference[cells[at]], _HELD)
            references[at] = int(is_reference.sum())
    variance, reached = variances(problem, weights, precision, memory)
    errors = _error(variance, reached.add_(problem.pseudo), 1 / problem.mass).split(problem.sizes)
    # A weight with a prior is free as far as its events outweigh that. One without is wholly free, if it has any mass.
    shares = (1 - variance.mul_(precision).nan_to_num_()).clamp_(0, 1).mul_(problem.pseudo > 0).split(problem.sizes)
    spreads = {}
    for at, term in enumerate(vector.terms):
        mass = problem.data_masses[at]
        wholly_free = ((priors[at].pseudo == 0) & (mass > 0)).count_nonzero()
        freedom = float(shares[at].sum() + (wholly_free - references[at]).clamp(min=0))
        spreads[term.name] = Spread(mass, priors[at], cells[at].numpy(), errors[at].numpy(), freedom)
    return spreads


def network_errors(model: Model, plans: Iterable[Plan], process: str) -> dict[str, Array]:
    """Standard errors of `natural_coefficients`, jointly for a process's exp and softplus terms, given the rest."""
    terms = model.terms_of(process)
    tables = {}
    for term in terms:
        table = model.table_of(term)
        if isinstance(table, Network) and isinstance(term.link, str):
            tables[term.name] = table
    parameters = [parameter for table in tables.values() for parameter in table.parameters()]
    if not parameters:
        return {}

    def jacobian_of(values: Tensor) -> Tensor:
        return torch.stack([slopes(value, parameters) for value in values])

    def hessian_on(plan: Plan) -> Tensor:
        with torch.no_grad():
            designs = model.designs(plan, process)
        weights = [model.slot_weights(plan, term) for term in terms]
        likelihood = process_log_likelihood(designs, weights, plan.count(process))[0]
        return jacobian_of(slopes(likelihood, parameters, differentiable=True))

    with torch.enable_grad():
        hessian = torch.stack([hessian_on(plan) for plan in plans]).sum(0)
        covariance = torch.linalg.pinv(-hessian, hermitian=True)
        jacobians = {name: jacobian_of(natural_coefficients(table)) for name, table in tables.items()}
    return {
        name: ((jacobian @ covariance) * jacobian).sum(1).sqrt().cpu().numpy() for name, jacobian in jacobians.items()
    }
