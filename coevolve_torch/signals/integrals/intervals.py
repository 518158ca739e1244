"""A signal's integral as signed intervals, during each of which a pair at risk hears a slice of a stream.

Retweets and follows have too many pairs to list, so their integral is a total that ignores who is at risk, less the
intervals of the pairs that are not.
"""

from dataclasses import dataclass, replace

import numpy as np

from coevolve_torch.signals.risk import Intervals
from coevolve_torch.signals.streams import Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, take
from coevolve_torch.trace.trace import Trace

TOTAL, BLOCKED, EXPIRED, DIRECT = "total", "blocked", "expired", "direct"


@dataclass(frozen=True)
class HeardIntervals:
    """Over [begin, end], interval k hears the places [low, stop) of the stream that starts at `first`.

    `slot` names the weight of each interval or, if `by_event`, of each place of the streams.
    """

    role: str
    streams: Streams
    first: Array
    low: Array
    stop: Array
    begin: Array
    end: Array
    slot: Array
    by_event: bool = False

    @property
    def sign(self) -> int:
        return 1 if self.role in (TOTAL, DIRECT) else -1

    def where(self, chosen: Array) -> "HeardIntervals":
        return replace(self, **{n: getattr(self, n)[chosen] for n in ("first", "low", "stop", "begin", "end", "slot")})


def heard_during(
    trace: Trace, streams: Streams, slices: Slices, slots: WeightIndex, intervals: Intervals, role: str
) -> HeardIntervals:
    """`slices` are all that the pairs of these intervals ever hear."""
    query, first, low, stop, spell = slices
    user, source, begin, end = (take(column, query) for column in intervals)
    via, spells = None, trace.spells
    if spell is not None:
        begin, end = np.maximum(begin, take(spells.begin, spell)), np.minimum(end, take(spells.end, spell))
        end, via = np.maximum(begin, end), take(spells.source, spell) if slots.by_path else None
    which, slot, begin, end = slots.split(slots.owner(user, source), begin, end)
    slot = slots.override(slot, user[which], source[which], None if via is None else via[which])
    return HeardIntervals(role, streams, first[which], low[which], stop[which], begin, end, slot)
