"""Complex contagion: are two friends more than twice one?"""

import math

import torch
from torch import Tensor, nn

from coevolve_torch.models.intensities.intensity import Intensity, Pairs
from coevolve_torch.support.errors import check_number


class Threshold(Intensity):
    """rate = exp(level) × (1 + v × exp(voice)) × exp(jump if v ≥ voices).

    v is how many of her followees have posted about the source. With a `jump` of 0 each adds the same, as in a sum of
    terms. Above 0, reaching the threshold brings more than that.

    Args:
        voices: The threshold.

    Examples:
        >>> print(ct.fit(ct.datasets.example(), intensities={"follow": ct.intensities.Threshold(2)}))
    """

    reads = ("voices",)

    def __init__(self, voices: int = 2) -> None:
        super().__init__()
        check_number("voices", voices, whole=True)
        self.arguments = {"voices": voices}
        self.least = math.log1p(voices - 0.5)  # between two whole numbers, and so safe from rounding
        self.level = nn.Parameter(torch.zeros(()))
        self.voice = nn.Parameter(torch.zeros(()))
        self.jump = nn.Parameter(torch.zeros(()))

    def forward(self, pairs: Pairs) -> Tensor:
        log_voices = pairs.values[:, 0]
        each_alike = (log_voices.expm1() * self.voice.exp()).log1p()
        return self.level + each_alike + self.jump * (log_voices > self.least)
