"""Checkpoints. A fit is deterministic, so resuming replays it and takes each stage's state from here."""

import hashlib
import json
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.fitting.shards.workers import agreed, from_leader, world
from coevolve_torch.support.errors import CoevolveError, LostWorker, Stopped
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.tensor_files import as_bytes, from_bytes, restore, store
from coevolve_torch.trace.trace import Trace

_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)]


class Checkpoint:
    """Named states, written every so many seconds and when the job is told to stop. Without a path it does nothing.

    Rank 0 alone touches the file. The others get its content from there, and all agree on when to stop.
    """

    def __init__(self, path: PathLike | None = None, every: float = 60.0, device: torch.device | None = None) -> None:
        self.path, self.every = None if path is None else Path(path).expanduser(), every
        self.device = device or torch.device("cpu")
        self.resumed, self._written, self._signal = False, time.monotonic(), 0
        self._tensors: dict[str, Tensor] = {}
        self._identity: dict[str, Any] = {}

    def open(self, trace: Trace, model: Any, solver: Any) -> None:
        """Take up the file if there is one, provided that it comes from the same data, model and solver."""
        if self.path is None:
            return
        described = {"data": _fingerprint(trace), "model": model, "solver": solver}
        self._identity = json.loads(json.dumps(described, default=lambda number: number.item()))
        refusal = ""
        if world()[0] == 0 and self.path.exists():
            try:
                self._read(self.path)
            except CoevolveError as error:
                refusal = str(error)
        if refusal := from_leader(refusal.encode(), self.device).decode():
            raise CoevolveError(refusal)
        if world()[1] > 1 and (sent := from_leader(as_bytes(self._tensors) * self.resumed, self.device)):
            self._tensors, self.resumed = from_bytes(sent), True

    def _read(self, path: Path) -> None:
        tensors, found = restore(path, "checkpoint")
        for what, words in (("data", "other data"), ("model", "another model"), ("solver", "another solver")):
            if found.get(what) != self._identity[what]:
                raise CoevolveError(f"{path} comes from {words}. Resume with its settings, or start afresh.")
        self._tensors, self.resumed = tensors, True

    def get(self, stage: str, device: torch.device | str) -> dict[str, Tensor]:
        prefix = f"{stage}/"
        return {name.removeprefix(prefix): t.to(device) for name, t in self._tensors.items() if name.startswith(prefix)}

    def put(self, stage: str, state: dict[str, Tensor]) -> None:
        """All ranks call it at the same points. The tensors must not be changed in place afterwards."""
        if self.path is not None:
            self._tensors = self._tensors | {f"{stage}/{name}": tensor for name, tensor in state.items()}
            self._stop_if_asked()
            if time.monotonic() - self._written >= self.every:
                self.write()

    def write(self) -> bool:
        """Returns whether this rank wrote it."""
        if writes := self.path is not None and world()[0] == 0:
            store(str(self.path), "checkpoint", self._tensors, self._identity)
        self._written = time.monotonic()
        return writes

    def _stop_if_asked(self) -> None:
        if number := agreed(self._signal, self.device):
            raise Stopped(number, saved=bool(agreed(self.write(), self.device)))

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """A first signal stops the fit on all ranks after its current step; a second one stops this rank at once.

        Where a launcher has a handler of its own, as submitit has, the checkpoint is written and that handler decides.
        """
        if self.path is None:
            yield
            return
        in_charge = threading.current_thread() is threading.main_thread()
        before = {number: signal.getsignal(number) for number in _STOPS * in_charge}
        before = {number: handler for number, handler in before.items() if handler not in (None, signal.SIG_IGN)}

        def note(number: int, frame: Any) -> None:
            if callable(handler := before[number]) and handler is not signal.default_int_handler:
                with suppress(CoevolveError):  # a full disk must not cost the requeue too
                    self.write()
                handler(number, frame)
            elif self._signal:
                raise KeyboardInterrupt
            else:
                self._signal = number

        for number in before:
            signal.signal(number, note)
        try:
            yield
            self._stop_if_asked()
        except Stopped:
            raise
        except KeyboardInterrupt:
            raise Stopped(self._signal or signal.SIGINT, saved=self.write()) from None
        except LostWorker:
            self.write()
            raise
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
