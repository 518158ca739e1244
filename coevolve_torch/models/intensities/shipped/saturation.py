"""Exposure that saturates, and a user who tires of a source."""

import torch
from torch import Tensor, nn

from coevolve_torch.models.intensities.intensity import Intensity, Pairs

_WIDEST = 10.0  # a weak prior on the two logs, which holds them where exposure is far from saturating
_LEAST = -60.0  # of log_half, below which single precision would soon give 0 / 0


class Saturation(Intensity):
    """rate = exp(level) × (1 + gain × x / (x + half)) / (1 + y)^fatigue.

    x counts the source's posts in her feed, and y her own retweets of the source. So `half` is the exposure that gives
    half of the greatest rise. A `fatigue` below 0 is a habit. `gain` and `half` are learned as their logs.

    Args:
        exposure: The half-life of x; by default a day, or a hundredth of a short trace.
        own: The half-life of y.

    Examples:
        >>> print(ct.fit(ct.datasets.example(), intensities={"retweet": ct.intensities.Saturation("2h")}))
    """

    def __init__(self, exposure: str | float = "", own: str | float = "") -> None:
        super().__init__()
        self.arguments = {"exposure": exposure, "own": own}
        self.reads = (f"exposure({exposure})", f"own({own})")
        self.level = nn.Parameter(torch.zeros(()))
        self.log_gain = nn.Parameter(torch.zeros(()))
        self.log_half = nn.Parameter(torch.zeros(()))
        self.fatigue = nn.Parameter(torch.zeros(()))

    def forward(self, pairs: Pairs) -> Tensor:
        log_seen, log_own = pairs.values.T
        seen = log_seen.expm1()  # counts come as log(1 + count)
        half = self.log_half.clamp(min=_LEAST).exp()
        rise = self.log_gain.exp() * seen / (seen + half)
        return self.level + rise.log1p() - self.fatigue * log_own

    def penalty(self) -> Tensor:
        return (self.log_gain.square() + self.log_half.square()) / (2 * _WIDEST**2)
