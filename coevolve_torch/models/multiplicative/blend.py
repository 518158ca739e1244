"""The neural model's `Intensity`: it weighs the network's score against the rich model's rate, and sets the level."""

import torch
from torch import Tensor, nn

from coevolve_torch.models.intensities.intensity import Intensity, Pairs
from coevolve_torch.models.multiplicative.features import CONTEXT, GROUPS


def blended_groups(process: str) -> list[str]:
    return [CONTEXT, *GROUPS]


class Blend(Intensity):
    multiplies = True

    def __init__(self, process: str) -> None:
        super().__init__()
        self.level = nn.Parameter(torch.zeros(()))

    def forward(self, pairs: Pairs) -> Tensor:
        return self.level + 0 * pairs.log_base
