"""Tastes: a vector for each user and each source, whose product multiplies the additive rate."""

import torch
from torch import Tensor, nn

from coevolve_torch.models.intensities.intensity import Intensity, Pairs
from coevolve_torch.support.errors import check_number

_START = 0.1  # small, so that the fit starts at the additive model, but not 0, where it would stay


class Embeddings(Intensity):
    """rate = the additive rate × exp(level + users[u] · sources[s]). A newcomer's vectors are 0.

    Args:
        rank: The length of each vector.
        spread: The standard deviation of the prior on each entry.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace, intensities={"retweet": ct.intensities.Embeddings(4)}, max_steps=2).model
        >>> print(model.intensities["retweet"].sources.shape)
    """

    multiplies = True

    def __init__(self, rank: int = 8, spread: float = 0.5) -> None:
        super().__init__()
        check_number("rank", rank, whole=True)
        check_number("spread", spread)
        self.arguments = {"rank": rank, "spread": spread}
        self.rank = rank
        self.spread = spread
        self.level = nn.Parameter(torch.zeros(()))

    def prepare(self, users: int) -> None:
        vectors = _START * torch.randn(2, users + 1, self.rank)
        vectors[:, users] = 0
        self.users = nn.Parameter(vectors[0].clone())
        self.sources = nn.Parameter(vectors[1].clone())

    def forward(self, pairs: Pairs) -> Tensor:
        return self.level + (self.users.index_select(0, pairs.user) * self.sources.index_select(0, pairs.source)).sum(1)

    def penalty(self) -> Tensor:
        return (self.users.square().sum() + self.sources.square().sum()) / (2 * self.spread**2)
