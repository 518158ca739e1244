"""The gamma prior on a process's weights."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.weights import TINY as TINY
from coevolve_torch.models.additive.weights import Network, WeightTable, gamma_log_density


class Prior(NamedTuple):
    """For one term: `pseudo` events for each weight, with the peak at `mode`. A `frozen` weight stays there.

    Each broadcasts to the term's coefficients, so that a prior that is the same for all users takes no room.
    """

    pseudo: Tensor
    mode: Tensor
    frozen: Tensor | None = None

    @property
    def events(self) -> Tensor:
        """The pseudo-events, of which a weight whose mode is 0 has none."""
        return torch.where(self.mode > 0, self.pseudo, 0.0)

    def with_mass(self, mass: Tensor) -> Tensor:
        """The data's mass and the prior's. It is 0 where the prior holds the weight at 0."""
        usable = ((self.mode > 0) | (self.pseudo == 0)).double()
        own_mass = self.events / self.mode.clamp(min=TINY)
        return torch.addcmul(own_mass, mass, usable)

    def untouched(self, mass: Tensor) -> Tensor:
        """The best weights, where no event touches them."""
        weights = self.with_mass(mass).clamp_(min=TINY).reciprocal_().mul_(self.events)
        return weights if self.frozen is None else torch.where(self.frozen, self.mode, weights)


def log_density(priors: Sequence[Prior], weights: Sequence[Tensor]) -> Tensor:
    """Over all terms, scaled to be 0 at the mode."""
    by_term = [gamma_log_density(prior.pseudo, prior.mode, part) for prior, part in zip(priors, weights, strict=True)]
    return torch.stack(by_term).sum()


def keep_prior(model: Model, process: str, priors: Sequence[Prior] | None) -> None:
    """Hand a prior that is centred on the shared weights to the model, for its `log_prior`. A network has none."""
    if priors is None:
        return
    for term, prior in zip(model.terms_of(process), priors, strict=True):
        table = model.table_of(term)
        events = 0.0 if isinstance(table, Network) else float(prior.pseudo.max())
        table.set_prior(events, prior.mode[:1] if isinstance(table, WeightTable) else prior.mode)
