"""The decayed counts along streams, for one set of decays."""

import weakref
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.scan import faded, integrated, levels, previous, scan, tail_sums
from coevolve_torch.signals.streams import Streams
from coevolve_torch.support.arrays import Array, is_host
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import gather

_uploaded: "weakref.WeakKeyDictionary[Streams, dict[tuple[str, torch.device], Tensor]]" = weakref.WeakKeyDictionary()


class DecayedCounts:
    """Each result has shape (places, K). Those that several callers need are computed once."""

    def __init__(self, decays: Tensor) -> None:
        self.decays = decays
        self._known: dict[tuple[Streams, str], Tensor] = {}

    def _once(self, streams: Streams, name: str, compute: Callable[[], Tensor]) -> Tensor:
        if (streams, name) not in self._known:
            self._known[streams, name] = compute()
        return self._known[streams, name]

    def _column(self, streams: Streams, name: str) -> Tensor:
        """Columns of the host's streams are uploaded once; elsewhere they cost less to make than to keep."""
        device, copies = self.decays.device, _uploaded.setdefault(streams, {})
        if (name, device) in copies:
            return copies[name, device]
        column = on_device(streams.steps() if name == "steps" else getattr(streams, name), device)
        if self.decays.requires_grad or (device.type != "cpu" and is_host(streams.time)):
            copies[name, device] = column
        return column

    def continues(self, streams: Streams) -> Tensor:
        """Shape (places,): false at a stream's start."""
        return self._column(streams, "continues")

    def carried(self, streams: Streams, arrivals: Tensor | None, reverse: bool = False) -> Tensor:
        """The decayed sum of `arrivals`, or of ones, along each stream."""
        factor = faded(self._column(streams, "steps"), self.decays)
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
        return integrated(self._column(streams, "steps"), self.decays)

    def spent(self, streams: Streams, between: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """The integral of the level from the stream's start to each event, as a sum with no subtraction in it.

        A trace with gaps gives its own `between`.
        """

        def compute() -> Tensor:
            gained = previous(self.after(streams)) * (
                self.between(streams) if between is None else between(self.decays)
            )
            return scan(None, gained, continues=self.continues(streams))

        return self._once(streams, "spent", compute)

    def onward(self, streams: Streams, remaining: Callable[[Tensor], Tensor]) -> Tensor:
        """The integral to the window's end of each event and all later ones in its stream, given each one's own."""
        own, arrivals = remaining(self.decays), self.arrivals(streams)
        return tail_sums(own if arrivals is None else own * arrivals, self.continues(streams))


def slice_values(
    level: Tensor, time: Array, first: Array, low: Array, high: Array, now: Array, decays: Tensor
) -> Tensor:
    """The decayed count of the places [low, high) at `now`, from the streams' level; shape (slices, K)."""

    def prefix(place: Array, at: Array) -> Tensor:
        return gather(level, on_device(place, level.device)) * faded(on_device(at - time[place], level.device), decays)

    values = torch.zeros(len(low), len(decays), dtype=torch.float64, device=level.device)
    for sign, stop in ((1, high), (-1, low)):
        rows = np.flatnonzero((low < high) & (stop > first))
        values.index_add_(0, on_device(rows, level.device), prefix(stop[rows] - 1, now[rows]), alpha=sign)
    return values
