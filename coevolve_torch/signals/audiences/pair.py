"""An event by v with source s is heard by the pair (v, s)."""

from collections.abc import Callable

import numpy as np

from coevolve_torch.signals.audiences.audience import ACTOR, SUBJECT, Audience, Offspring
from coevolve_torch.signals.candidates import Asked, Candidates, PairSearch
from coevolve_torch.signals.streams import Index, Slices, earlier_slices
from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import compiled


class Pair(Audience):
    offspring = Offspring(ACTOR, SUBJECT)

    def join(self, index: Index, kinds: tuple[int, ...], user: Array, source: Array, rank: Array | None) -> Slices:
        streams = self.streams(index, kinds)
        first, stop = _pair_streams(streams.of_source, streams.actor, streams.offsets, user, source)
        return earlier_slices(streams, first, stop, rank)

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Array, sources: Array) -> tuple[Array, Array]:
        user, source = self.streams(index, kinds).pairs()
        chosen = users[user] & sources[source]
        return user[chosen], source[chosen]

    def candidates(self, index: Index, kinds: tuple[int, ...], given: str) -> Callable[[Asked], Candidates]:
        search = PairSearch(self.streams(index, kinds))
        return lambda asked: search(asked.who, asked.rank, given)


@compiled
def _pair_streams(of_source: Array, actors: Array, offsets: Array, actor: Array, source: Array) -> tuple[Array, Array]:
    first, stop = np.zeros(len(actor), np.int32), np.zeros(len(actor), np.int32)
    for query in range(len(actor)):
        last = of_source[source[query] + 1]
        stream = first_at_least(actors, of_source[source[query]], last, actor[query])
        if stream < last and actors[stream] == actor[query]:
            first[query], stop[query] = offsets[stream], offsets[stream + 1]
    return first, stop
