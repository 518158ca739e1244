"""A trace's columns as tensors on one device."""

import threading
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from coevolve_torch.support.devices import on_device
from coevolve_torch.support.indexing import CPU, as_tensors, rows_where
from coevolve_torch.trace.links import Presence
from coevolve_torch.trace.network import Network, find_spells

if TYPE_CHECKING:
    from coevolve_torch.trace.trace import Trace

BYTES_PER_ITEM = 45  # of the columns with their spells, for each event or link


class Columns:
    """Each has the name and the shape that it has on the trace. On the CPU they share its memory."""

    def __init__(self, trace: "Trace", device: torch.device = CPU) -> None:
        self.device = device
        self.users = len(trace.ids)
        self.time = on_device(trace.time, device)
        self.ordinal = on_device(trace.ordinal, device)
        self.kind = on_device(trace.kind, device)
        self.user = on_device(trace.user, device)
        self.source = on_device(trace.source, device)
        self.edges = on_device(trace.edges, device)
        self.scored = on_device(trace.scored, device)
        self.presence: Presence[Tensor] = as_tensors(trace.presence, device)
        self._network: Network | None = None
        self._building = threading.Lock()

    @property
    def network(self) -> Network:
        """Sorted when first asked for, by one thread."""
        with self._building:
            if self._network is None:
                events = (self.time, self.ordinal, self.kind, self.user, self.source)
                self._network = Network(find_spells(*events, self.edges, self.presence))
        return self._network

    def end(self, name: str) -> Tensor:
        """Each event's "user" or "source"."""
        return self.user if name == "user" else self.source

    def is_of(self, *kinds: int) -> Tensor:
        flags = torch.zeros_like(self.scored)
        for kind in kinds:
            flags |= self.kind == kind
        return flags

    def events_of(self, *kinds: int) -> Tensor:
        """The rows of the scored events of these kinds."""
        return rows_where(self.scored & self.is_of(*kinds))
