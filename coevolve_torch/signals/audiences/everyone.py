"""An event is heard by everyone. It serves the processes that have no pairs."""

import torch
from torch import Tensor

from coevolve_torch.signals.audiences.audience import Audience, Offspring
from coevolve_torch.signals.streams import Index, Slices, numbered_slices


class Everyone(Audience):
    processes = ("tweet", "join", "leave")
    streams_by = "everyone"
    offspring = Offspring()
    is_sparse = False

    def join(
        self, index: Index, kinds: tuple[int, ...], user: Tensor, source: Tensor, ordinal: Tensor | None
    ) -> Slices:
        return numbered_slices(self.streams(index, kinds), torch.zeros_like(user), ordinal)
