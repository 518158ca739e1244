"""The decayed counts along streams, for one set of decays."""

import weakref
from collections.abc import Callable

import torch
from torch import Tensor

from coevolve_torch.signals.fading.scan import faded, integrated, levels, previous, scan, tail_sums
from coevolve_torch.signals.streams import Streams
from coevolve_torch.support.indexing import rows_where, take
from coevolve_torch.support.segments import gather

_kept: "weakref.WeakKeyDictionary[Streams, dict[tuple[str, torch.device], Tensor]]" = weakref.WeakKeyDictionary()


class DecayedCounts:
    """Each result has shape (places, K). Those that several callers need are computed once."""

    def __init__(self, decays: Tensor) -> None:
        self.decays = decays
        self._known: dict[tuple[Streams, str], Tensor] = {}
        self._onward: tuple[Streams, Tensor] | None = None  # just the latest, as only adjacent callers share one

    def _once(self, streams: Streams, name: str, compute: Callable[[], Tensor]) -> Tensor:
        if (streams, name) not in self._known:
            self._known[streams, name] = compute()
        return self._known[streams, name]

    def _column(self, streams: Streams, name: str) -> Tensor:
        """A column beside the decays. It is kept only if it was uploaded or will be needed again."""
        device = self.decays.device
        copies = _kept.setdefault(streams, {})
        if (name, device) in copies:
            return copies[name, device]
        column = streams.waits() if name == "waits" else getattr(streams, name)
        if self.decays.requires_grad or column.device != device:
            column = copies[name, device] = column.to(device)
        return column

    def continues(self, streams: Streams) -> Tensor:
        """Shape (places,): false at a stream's start."""
        return self._column(streams, "continues")

    def carried(self, streams: Streams, arrivals: Tensor | None, reverse: bool = False) -> Tensor:
        """The decayed sum of `arrivals`, or of ones, along each stream."""
        factor = faded(self._column(streams, "waits"), self.decays)
        if arrivals is None:
            return levels(factor, self.continues(streams))
        return scan(factor, arrivals, reverse, self.continues(streams))

    def arrivals(self, streams: Streams) -> Tensor | None:
        """What each event adds as it enters, or None for 1."""
        if streams.age is None:
            return None
        return self._once(streams, "arrivals", lambda: faded(self._column(streams, "age"), self.decays))

    def after(self, streams: Streams) -> Tensor:
        """The decayed count just after each event."""
        return self._once(streams, "level", lambda: self.carried(streams, self.arrivals(streams)))

    def between(self, streams: Streams) -> Tensor:
        """The integral of a unit level since the place before; 0 at a stream's start."""
        return integrated(self._column(streams, "waits"), self.decays)

    def spent(self, streams: Streams, between: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """The integral of the level from the stream's start to each event, as a sum with no subtraction in it.

        A trace with gaps gives its own `between`.
        """

        def compute() -> Tensor:
            unit_integrals = self.between(streams) if between is None else between(self.decays)
            gained = previous(self.after(streams)) * unit_integrals
            return scan(None, gained, continues=self.continues(streams))

        return self._once(streams, "spent", compute)

    def onward(self, streams: Streams, remaining: Callable[[Tensor], Tensor]) -> Tensor:
        """The integral to the window's end of each event and all later ones in its stream, given each one's own."""

        def compute() -> Tensor:
            own = remaining(self.decays)
            arrivals = self.arrivals(streams)
            return tail_sums(own if arrivals is None else own * arrivals, self.continues(streams))

        if self._onward is None or self._onward[0] is not streams:
            self._onward = None  # before the next takes its memory
            self._onward = (streams, compute())
        return self._onward[1]


def slice_values(
    level: Tensor, time: Tensor, first: Tensor, low: Tensor, high: Tensor, now: Tensor, decays: Tensor
) -> Tensor:
    """The decayed count of the places [low, high) at `now`, from the streams' level; shape (slices, K).

    It is the count of the stream that starts at `first` up to `high`, less that up to `low`.
    """
    values = level.new_zeros(len(low), len(decays))
    for sign, stop in ((1, high), (-1, low)):
        rows = rows_where((low < high) & (stop > first))
        last = take(stop, rows) - 1
        prefix = gather(level, last) * faded(take(now, rows) - take(time, last), decays)
        values.index_add_(0, rows, prefix, alpha=sign)
    return values
