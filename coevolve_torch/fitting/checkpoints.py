"""Checkpoints. A fit is deterministic, so resuming replays it and takes each stage's state from here."""

import hashlib
import json
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.data.trace import Trace
from coevolve_torch.fitting.shards.ranks import world
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.tensor_files import restore, store


class Checkpoint:
    """Named states, written every so many seconds and when the job is told to stop. Without a path it does nothing."""

    def __init__(self, path: PathLike | None = None, every: float = 60.0) -> None:
        self.path, self.every = None if path is None else Path(path).expanduser(), every
        self.resumed, self._written, self._signal = False, time.monotonic(), 0
        self._tensors: dict[str, Tensor] = {}
        self._identity: dict[str, Any] = {}

    def open(self, trace: Trace, model: Any, solver: Any) -> None:
        """Take up the file if there is one, provided that it comes from the same data, model and solver."""
        if self.path is None:
            return
        described = {"data": _fingerprint(trace), "model": model, "solver": solver}
        self._identity = json.loads(json.dumps(described, default=lambda number: number.item()))
        if self.path.exists():
            self._tensors, found = restore(self.path, "checkpoint")
            for what, words in (("data", "other data"), ("model", "another model"), ("solver", "another solver")):
                if found.get(what) != self._identity[what]:
                    raise CoevolveError(f"{self.path} comes from {words}. Resume with its settings, or start afresh.")
            self.resumed = True

    def get(self, stage: str, device: torch.device | str) -> dict[str, Tensor]:
        prefix = f"{stage}/"
        return {name.removeprefix(prefix): t.to(device) for name, t in self._tensors.items() if name.startswith(prefix)}

    def put(self, stage: str, state: dict[str, Tensor]) -> None:
        """The tensors must not be changed in place afterwards."""
        if self.path is not None:
            self._tensors.update({f"{stage}/{name}": tensor for name, tensor in state.items()})
            if self._signal or time.monotonic() - self._written >= self.every:
                self.write()
            if self._signal:
                raise KeyboardInterrupt

    def write(self) -> None:
        if self.path is not None and world()[0] == 0:
            store(self.path, "checkpoint", self._tensors, self._identity)
        self._written = time.monotonic()

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """The first SIGINT or SIGTERM stops the fit after its current step; a second one stops it at once."""
        if self.path is None or threading.current_thread() is not threading.main_thread():
            yield
            return

        def note(number: int, frame: Any) -> None:
            if self._signal:
                raise KeyboardInterrupt
            self._signal = number

        before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
            if self._signal:
                raise KeyboardInterrupt
        except KeyboardInterrupt:
            self.write()
            raise KeyboardInterrupt(self._signal or signal.SIGINT) from None
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _fingerprint(trace: Trace) -> str:
    if trace.share is not None:
        return trace.share.digest
    total = hashlib.sha256(json.dumps([trace.users, trace.bounds]).encode())
    arrays = [trace.time, trace.kind, trace.user, trace.source, trace.edges, trace.gap_bounds]
    arrays += [trace.items] * trace.two_mode
    for table in (trace.user_attributes, trace.edge_attributes):
        if table is not None:
            total.update(json.dumps(table.columns.to_dict(as_series=False), default=str).encode())
            arrays += [table.owner, *([] if table.since is None else [table.since.values])]
    for values in arrays:
        total.update(np.ascontiguousarray(values, np.float64).ravel().data)
    return total.hexdigest()
