"""An event by v with source s is heard by the pair (v, s)."""

from collections.abc import Callable

import numpy as np

from coevolve_torch.signals.audiences.audience import ACTOR, SUBJECT, Audience, Offspring
from coevolve_torch.signals.candidates import Asked, Candidates, PairSearch
from coevolve_torch.signals.streams import Index, Slices, Streams, earlier_slices
from coevolve_torch.support.arrays import Array, first_at_least, is_host, pair_key, position_in
from coevolve_torch.support.compiled import kernel


class Pair(Audience):
    offspring = Offspring(ACTOR, SUBJECT)

    def join(self, index: Index, kinds: tuple[int, ...], user: Array, source: Array, ordinal: Array | None) -> Slices:
        streams = self.streams(index, kinds)
        first, stop = _pair_streams(streams, user, source)
        return earlier_slices(streams, first, stop, ordinal)

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Array, sources: Array) -> tuple[Array, Array]:
        user, source = self.streams(index, kinds).pairs()
        chosen = users[user] & sources[source]
        return user[chosen], source[chosen]

    def candidates(self, index: Index, kinds: tuple[int, ...], given: str) -> Callable[[Asked], Candidates]:
        search = PairSearch(self.streams(index, kinds))
        return lambda asked: search(asked.who, asked.ordinal, given)


def _pair_streams(streams: Streams, actor: Array, source: Array) -> tuple[Array, Array]:
    """The places [first, stop) of each pair's stream, which are none if it has no events."""
    of_source, actors, offsets = streams.of_source, streams.actor, streams.offsets
    assert of_source is not None and actors is not None
    if is_host(actor):
        first, stop = np.zeros(len(actor), np.int32), np.zeros(len(actor), np.int32)
        _find_streams(of_source, actors, offsets, actor, source, first, stop)
        return first, stop
    stream = position_in(pair_key(*streams.pairs()[::-1]), pair_key(source, actor))
    return np.where(stream < 0, 0, offsets[stream]), np.where(stream < 0, 0, offsets[stream + 1])


@kernel
def _find_streams(
    of_source: Array, actors: Array, offsets: Array, actor: Array, source: Array, first: Array, stop: Array
) -> None:
    for query in range(len(actor)):
        last = np.int64(of_source[source[query] + 1])
        stream = first_at_least(actors, np.int64(of_source[source[query]]), last, actor[query])
        if stream < last and actors[stream] == actor[query]:
            first[query], stop[query] = offsets[stream], offsets[stream + 1]
