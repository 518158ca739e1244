"""The decayed counts along streams, for one set of decays."""

import weakref
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.scan import faded, integrated, previous, scan
from coevolve_torch.signals.streams import Streams
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import gather

_uploaded: "weakref.WeakKeyDictionary[Streams, dict[torch.device, list[Tensor]]]" = weakref.WeakKeyDictionary()


class DecayedCounts:
    """Each result has shape (places, K), and is computed once."""

    def __init__(self, decays: Tensor) -> None:
        self.decays = decays
        self._known: dict[tuple[Streams, str], Tensor] = {}

    def _once(self, streams: Streams, name: str, compute: Callable[..., Tensor]) -> Tensor:
        if (streams, name) not in self._known:
            device, copies = self.decays.device, _uploaded.setdefault(streams, {})
            if device not in copies:
                arrays = (*streams.steps, streams.time[:0] if streams.age is None else streams.age)
                copies[device] = [on_device(values, device) for values in arrays]
            self._known[streams, name] = compute(*copies[device])
        return self._known[streams, name]

    def factor(self, streams: Streams) -> Tensor:
        """What is left of the level at the place before; 0 at a stream's start."""
        return self._once(streams, "factor", lambda step, continues, _: faded(step, self.decays) * continues[:, None])

    def arrivals(self, streams: Streams) -> Tensor:
        if streams.age is None:
            return self.decays.new_ones(len(streams.time), len(self.decays))
        return self._once(streams, "arrivals", lambda _, __, age: faded(age, self.decays))

    def after(self, streams: Streams) -> Tensor:
        """The decayed count just after each event."""
        return self._once(streams, "level", lambda *_: scan(self.factor(streams), self.arrivals(streams)))

    def between(self, streams: Streams) -> Tensor:
        """The integral of a unit level since the place before; 0 at a stream's start."""
        return self._once(streams, "between", lambda step, *_: integrated(step, self.decays))

    def spent(self, streams: Streams, between: Tensor | None = None) -> Tensor:
        """The integral of the level from the stream's start to each event, as a sum with no subtraction in it.

        A trace with gaps gives its own `between`.
        """

        def compute(_: Tensor, continues: Tensor, __: Tensor) -> Tensor:
            gained = previous(self.after(streams)) * (self.between(streams) if between is None else between)
            return scan(continues[:, None].to(gained.dtype).expand_as(gained), gained)

        return self._once(streams, "spent", compute)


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
