"""The gamma prior on a process's weights."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

TINY = 1e-300  # stands in for a 0 that would be divided by, or have its logarithm taken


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
    by_term = []
    for prior, part in zip(priors, weights, strict=True):
        ratio = torch.where(prior.events > 0, part / prior.mode.clamp(min=TINY), 1.0)
        by_term.append((prior.pseudo * (ratio.log() - ratio + 1)).sum())
    return torch.stack(by_term).sum()
