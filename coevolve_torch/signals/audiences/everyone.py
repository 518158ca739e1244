"""An event is heard by everyone. It serves the processes that have no pairs."""

import numpy as np

from coevolve_torch.signals.audiences.audience import Audience, Offspring
from coevolve_torch.signals.streams import Index, Slices, numbered_slices
from coevolve_torch.support.arrays import Array


class Everyone(Audience):
    processes, streams_by, offspring, is_sparse = ("tweet", "join", "leave"), "everyone", Offspring(), False

    def join(self, index: Index, kinds: tuple[int, ...], user: Array, source: Array, ordinal: Array | None) -> Slices:
        return numbered_slices(self.streams(index, kinds), np.zeros_like(user), ordinal)
