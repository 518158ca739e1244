"""The decayed sums along streams, for one set of decays."""

import warnings
import weakref
from collections.abc import Callable

import torch
from torch import Tensor

from coevolve_torch.likelihood.scan import faded, integrated, previous, scan
from coevolve_torch.likelihood.streams import Streams
from coevolve_torch.support.arrays import Array

_uploaded: "weakref.WeakKeyDictionary[Streams, dict[torch.device, list[Tensor]]]" = weakref.WeakKeyDictionary()


def on_device(values: Array, device: torch.device) -> Tensor:
    """Share the array's memory on the CPU. Nothing writes to these tensors."""
    if values.flags.writeable:
        return torch.from_numpy(values).to(device)
    with warnings.catch_warnings(action="ignore"):
        return torch.from_numpy(values).to(device)


class Levels:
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

    def level(self, streams: Streams) -> Tensor:
        """The decayed count just after each event."""
        return self._once(streams, "level", lambda *_: scan(self.factor(streams), self.arrivals(streams)))

    def between(self, streams: Streams) -> Tensor:
        """The integral of a unit level since the place before; 0 at a stream's start."""
        return self._once(streams, "between", lambda step, *_: integrated(step, self.decays))

    def spent(self, streams: Streams) -> Tensor:
        """The integral of the level from the stream's start to each event, as a sum with no subtraction in it."""

        def compute(_: Tensor, continues: Tensor, __: Tensor) -> Tensor:
            gained = previous(self.level(streams)) * self.between(streams)
            return scan(continues[:, None].to(gained.dtype).expand_as(gained), gained)

        return self._once(streams, "spent", compute)
