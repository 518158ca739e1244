"""The neural model's `Intensity`: it weighs the network's score against the rich model's rate, and sets the level."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from coevolve_torch.models.intensities.intensity import Intensity, Pairs
from coevolve_torch.models.multiplicative.features import CONTEXT, GROUPS

# The network compares pairs at one instant, so it is silent on how busy that instant is. The features say. Those of
# the users' own columns are left to the network, as they can be any number.
BLENDED = (CONTEXT, *GROUPS)
# The factor on the rich model's rate levels off here. That guards against a wild score on a rare pair, which on
# validation data gained more than it lost; and it gives the simulator a true bound.
MOST = 20.0
_SHARPNESS = 4.0  # of the bend into the cap, which leaves a factor well below it as it is
_WIDEST = 4.0  # standard deviations, at which a feature is cut off
_PRECISION = 200.0  # of the prior on a feature's weight
_LOOSE = 1.0  # and on those of the score and the rich rate
_ANY_LEVEL = 0.01
_LOWEST = -700.0  # stands for the log of a rate of 0


class Blend(Intensity):
    """Its log factor is linear in the score, the rich log rate and some features, up to MOST.

    `pairs.values` has the score, and then so many standardised `features`.
    """

    multiplies = True
    centre: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(3 + features, dtype=torch.float64))
        self.register_buffer("centre", torch.zeros(2, dtype=torch.float64))

    def _both(self, pairs: Pairs) -> Tensor:
        """The score and the rich log rate, centred; shape (pairs, 2)."""
        return torch.stack([pairs.values[:, 0], pairs.log_base.clamp(min=_LOWEST)], 1) - self.centre

    def design(self, pairs: Pairs) -> Tensor:
        """What the weights multiply; shape (pairs, weights)."""
        both = self._both(pairs)
        return torch.cat([torch.ones_like(both[:, :1]), both, pairs.values[:, 1:].clamp(-_WIDEST, _WIDEST)], 1)

    def forward(self, pairs: Pairs) -> Tensor:
        """As `design` times the weights, without making that."""
        of_features = pairs.values[:, 1:].clamp(-_WIDEST, _WIDEST) @ self.weights[3:]
        return self.capped(self.weights[0] + self._both(pairs) @ self.weights[1:3] + of_features, pairs)

    def _cap(self, pairs: Pairs) -> Tensor:
        """The log of the highest factor. That falls from MOST to 1 as the rich rate passes a usual event's.

        Else a burst would feed on itself many times as strongly as in the rich model, and every simulation explode.
        """
        return ((MOST - 1) * torch.sigmoid(self.centre[1] - pairs.log_base)).log1p()

    def capped(self, linear: Tensor, pairs: Pairs) -> Tensor:
        cap = self._cap(pairs)
        return cap - softplus(cap - linear, beta=_SHARPNESS)

    def slope_of_cap(self, linear: Tensor, pairs: Pairs) -> Tensor:
        return torch.sigmoid(_SHARPNESS * (self._cap(pairs) - linear))

    def precisions(self) -> Tensor:
        precisions = torch.full_like(self.weights, _PRECISION)
        precisions[:3].fill_(_LOOSE)
        precisions[:1].fill_(_ANY_LEVEL)
        return precisions

    def penalty(self) -> Tensor:
        return self.precisions() @ self.weights.square() / 2
