"""A signal's integral as signed intervals, during each of which a pair at risk hears a slice of a stream.

Retweets and follows have too many pairs to list, so their integral is a total that ignores who is at risk, less the
intervals of the pairs that are not.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coevolve_torch.signals.risk import Intervals
from coevolve_torch.signals.streams import Index, Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.indexing import rows_where, take

TOTAL = "total"  # all pairs, at risk or not
BLOCKED = "blocked"  # pairs that are not at risk, to take off the total
EXPIRED = "expired"  # what is left of events whose holder has gone, to take off it too
DIRECT = "direct"  # pairs at risk, listed one by one


@dataclass(frozen=True)
class HeardIntervals:
    """Over [begin, end], interval k hears the places [low, stop) of the stream that starts at `first`.

    `slot` names the weight of each interval or, if `by_event`, of each place of the streams.
    """

    role: str
    streams: Streams
    first: Tensor
    low: Tensor
    stop: Tensor
    begin: Tensor
    end: Tensor
    slot: Tensor
    by_event: bool = False

    @property
    def sign(self) -> int:
        return 1 if self.role in (TOTAL, DIRECT) else -1

    def where(self, chosen: Tensor) -> "HeardIntervals":
        rows = rows_where(chosen)
        names = ("first", "low", "stop", "begin", "end", "slot")
        return replace(self, **{name: take(getattr(self, name), rows) for name in names})  # type: ignore[arg-type]


def heard_during(
    index: Index, streams: Streams, slices: Slices, slots: WeightIndex, intervals: Intervals, role: str
) -> HeardIntervals:
    """`slices` are all that the pairs of these intervals ever hear."""
    user, source, begin, end = (take(column, slices.query) for column in intervals)
    via = None
    if slices.spell is not None:  # a slice is heard only while its link holds
        spells = index.columns.network.spells
        begin = torch.maximum(begin, take(spells.begin, slices.spell))
        end = torch.minimum(end, take(spells.end, slices.spell))
        end = torch.maximum(begin, end)
        if slots.by_path:
            via = take(spells.source, slices.spell)
    pieces = slots.split(slots.owner(user, source), begin, end)
    slot = slots.override(pieces.slot, pieces.of(user), pieces.of(source), None if via is None else pieces.of(via))
    places = (pieces.of(slices.first), pieces.of(slices.low), pieces.of(slices.high))
    return HeardIntervals(role, streams, *places, pieces.begin, pieces.end, slot)
