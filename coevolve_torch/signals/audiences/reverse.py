"""An event by v with source s is heard by the pair (s, v)."""

from collections.abc import Callable

from coevolve_torch.signals.audiences.audience import ACTOR, SUBJECT, Offspring
from coevolve_torch.signals.audiences.pair import Pair
from coevolve_torch.signals.candidates import Asked, Candidates
from coevolve_torch.signals.streams import Index, Slices
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.kinds import other_end


class Reverse(Pair):
    streams_by, offspring = "reverse", Offspring(SUBJECT, ACTOR)

    def join(self, index: Index, kinds: tuple[int, ...], user: Array, source: Array, ordinal: Array | None) -> Slices:
        return super().join(index, kinds, source, user, ordinal)

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Array, sources: Array) -> tuple[Array, Array]:
        source, user = super().pairs(index, kinds, sources, users)
        return user, source

    def candidates(self, index: Index, kinds: tuple[int, ...], given: str) -> Callable[[Asked], Candidates]:
        return super().candidates(index, kinds, other_end(given))
