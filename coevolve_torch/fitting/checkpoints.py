"""Checkpoints. A fit is deterministic, so resuming replays it and takes each stage's state from here."""

import hashlib
import json
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.fitting.shards.pooling import Traces, as_traces
from coevolve_torch.fitting.shards.workers import agreed, from_leader, world
from coevolve_torch.support.errors import CoevolveError, LostWorker, Stopped
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.tensor_files import as_bytes, from_bytes, restore, store
from coevolve_torch.trace.trace import Trace

_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)]
_IF_IT_DIFFERS = {"data": "other data", "model": "another model", "solver": "another solver"}


class Checkpoint:
    """Named states, written `every` so many seconds and when the job is told to stop. Without a path it does nothing.

    The leader alone touches the file. The other workers get its content from there, and all agree on when to stop.
    """

    def __init__(self, path: PathLike | None = None, every: float = 60.0, device: torch.device | None = None) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self.every = every
        self.device = device or torch.device("cpu")
        self.resumed = False
        self._written_at = time.monotonic()
        self._signal = 0  # the number of one that has asked this worker to stop
        self._tensors: dict[str, Tensor] = {}
        self._identity: dict[str, Any] = {}

    def open(self, traces: Traces, model: Any, solver: Any) -> None:
        """Take up the file if there is one, provided that it comes from the same data, model and solver."""
        if self.path is None:
            return
        described = {"data": _joint_fingerprint(as_traces(traces)), "model": model, "solver": solver}
        self._identity = json.loads(json.dumps(described, default=lambda number: number.item()))  # as a file has it
        refusal = ""
        if world().leads and self.path.exists():
            try:
                self._read(self.path)
            except CoevolveError as error:
                refusal = str(error)
        refusal = from_leader(refusal.encode(), self.device).decode()
        if refusal:
            raise CoevolveError(refusal)
        if world().size > 1:
            self._share()

    def _read(self, path: Path) -> None:
        tensors, identity = restore(path, "checkpoint")
        for aspect, words in _IF_IT_DIFFERS.items():
            if identity.get(aspect) != self._identity[aspect]:
                raise CoevolveError(f"{path} comes from {words}. Resume with its settings, or start afresh.")
        self._tensors = tensors
        self.resumed = True

    def _share(self) -> None:
        """Give every worker what the leader has read."""
        sent = from_leader(as_bytes(self._tensors) if self.resumed else b"", self.device)
        if sent:
            self._tensors = from_bytes(sent)
            self.resumed = True

    def get(self, stage: str, device: torch.device | str) -> dict[str, Tensor]:
        """The stage's latest state, which is empty if it has none."""
        prefix = f"{stage}/"
        return {
            name.removeprefix(prefix): tensor.to(device)
            for name, tensor in self._tensors.items()
            if name.startswith(prefix)
        }

    def put(self, stage: str, state: dict[str, Tensor]) -> None:
        """All workers call it at the same points. The tensors must not be changed in place afterwards."""
        if self.path is None:
            return
        # In one assignment, as a signal's handler may write at any moment.
        self._tensors = self._tensors | {f"{stage}/{name}": tensor for name, tensor in state.items()}
        self._stop_if_asked()
        if time.monotonic() - self._written_at >= self.every:
            self.write()

    def require(self, process: str, method: str) -> None:
        """Forget a process's stages unless they were found by this method, as an earlier release's were not."""
        mark = f"{process}.method/{method}"
        if mark not in self._tensors:
            others = {name: tensor for name, tensor in self._tensors.items() if not name.startswith(f"{process}.")}
            self._tensors = others | {mark: torch.ones(1)}

    def write(self) -> bool:
        """Returns whether this worker wrote it."""
        writes = self.path is not None and world().leads
        if writes:
            store(str(self.path), "checkpoint", self._tensors, self._identity)
        self._written_at = time.monotonic()
        return writes

    def _stop_if_asked(self) -> None:
        number = agreed(self._signal, self.device)
        if number:
            saved = agreed(self.write(), self.device)
            raise Stopped(number, saved=bool(saved))

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """A first signal stops the fit on all workers after its current step; a second one stops this worker at once.

        Where a launcher has a handler of its own, as submitit has, the checkpoint is written and that handler decides.
        """
        if self.path is None:
            yield
            return
        earlier_handlers = _replaceable_handlers()

        def handle(number: int, frame: Any) -> None:
            earlier = earlier_handlers[number]
            if callable(earlier) and earlier is not signal.default_int_handler:
                with suppress(CoevolveError):  # a full disk must not cost the requeue too
                    self.write()
                earlier(number, frame)
            elif self._signal:
                raise KeyboardInterrupt
            else:
                self._signal = number

        for number in earlier_handlers:
            signal.signal(number, handle)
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
            for number, handler in earlier_handlers.items():
                signal.signal(number, handler)


def _replaceable_handlers() -> dict[int, Any]:
    """Of the signals that stop a job. One that is ignored, or handled outside Python, is left as it is."""
    if threading.current_thread() is not threading.main_thread():  # which alone may set a handler
        return {}
    handlers = {number: signal.getsignal(number) for number in _STOPS}
    return {number: handler for number, handler in handlers.items() if handler not in (None, signal.SIG_IGN)}


def _joint_fingerprint(traces: Sequence[Trace]) -> str:
    """Pooled traces list the same users, so it also covers who is absent from each."""
    if len(traces) == 1:
        return _fingerprint(traces[0])
    digest = hashlib.sha256()
    for trace in traces:
        digest.update(_fingerprint(trace).encode())
        digest.update(np.unique(trace.awaited).astype(np.int64).data)
    return digest.hexdigest()


def _fingerprint(trace: Trace) -> str:
    """Stored checkpoints hold this, so what it covers and its order must stay."""
    if trace.share is not None:
        return trace.share.digest
    digest = hashlib.sha256(json.dumps([trace.users, trace.bounds]).encode())
    arrays = [trace.time, trace.kind, trace.user, trace.source, trace.edges, trace.gap_bounds]
    if trace.two_mode:
        arrays.append(trace.items)
    for table in (trace.user_attributes, trace.edge_attributes):
        if table is None:
            continue
        digest.update(json.dumps(table.columns.to_dict(as_series=False), default=str).encode())
        arrays.append(table.owner)
        if table.since is not None:
            arrays.append(table.since.values)
    for values in arrays:
        digest.update(np.ascontiguousarray(values, np.float64).ravel().data)
    return digest.hexdigest()
