"""What the other layers ask of a model. Nothing here says that it is a sum of terms.

The functions at the end are what both families need to meet it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np
import polars as pl
import torch
from torch import Tensor

from coevolve_torch.signals.audiences.audience import Covariate
from coevolve_torch.signals.candidates import Asked, SparseScores
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.rows import Queries
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import JOIN
from coevolve_torch.trace.trace import Trace, check_trace


class Scorable(Protocol):
    """What every model has."""

    name: str
    ids: pl.Series

    @property
    def processes(self) -> list[str]: ...
    @property
    def device(self) -> torch.device: ...

    def align(self, trace: Trace) -> Trace:
        """The trace with the model's users among its own, and in the model's time unit."""

    def plan(self, trace: Trace) -> Plan:
        """The aligned trace, indexed once for all the calls below."""


class Fittable(Scorable, Protocol):
    """For shards of a fit, and for held-out scores."""

    def process_likelihood(self, plan: Plan, process: str) -> tuple[Tensor, Tensor]:
        """Over the plan's sources: the log-likelihood without the events of intensity 0, and how many those are."""

    def width(self, process: str) -> int:
        """How many numbers describe one event, which sizes a shard."""


class Predicting(Scorable, Protocol):
    """For ranking."""

    def rates(self, plan: Plan, process: str, queries: Queries) -> dict[str, Tensor]:
        """The intensity in named parts that add up, each of shape (queries,). One part is enough."""

    def candidate_scores(self, plan: Plan, process: str, asked: Asked) -> Iterator[tuple[slice, Tensor]]:
        """For each run of questions, scores of shape (questions, users), negative where a pair is not at risk."""

    def sparse_scores(self, plan: Plan, process: str) -> SparseScores | None:
        """A quicker way to the same ordinals, where all but a few candidates tie; else None."""


class WeightedSignal(NamedTuple):
    """A covariate with its `weights` (slots, columns), and its kernel's `decays` and `shares`, each (K,) or None."""

    covariate: Covariate
    slots: WeightIndex
    weights: Tensor
    decays: Tensor | None
    shares: Tensor | None

    @property
    def heights(self) -> Tensor:
        """The weight of each exponential, or of each bin of a schedule; shape (slots, K)."""
        return self.weights if self.shares is None else self.weights * self.shares


class Simulating(Scorable, Protocol):
    """For the simulator, which samples offspring and so needs the intensity as exciting signals."""

    def excitations(self, trace: Trace) -> list[WeightedSignal]:
        """On an aligned trace, to which newcomers may have been added."""


def refuse_neural(wish: str) -> NoReturn:
    raise CoevolveError(f"The neural model only ranks pairs, so it cannot {wish}. Use the model rich, or paper.")


def check_rates(model: object, wish: str) -> None:
    """For what needs the rates of a model, or of the model with this name."""
    if getattr(model, "name", model) == "neural":
        refuse_neural(wish)


def as_two_mode(trace: Trace) -> Trace:
    trace = replace(trace, two_mode=True)
    sources = np.concatenate([trace.source[trace.source != trace.user], trace.edges[:, 1]])
    if not trace.items[sources].all() or trace.items[trace.user[trace.kind < JOIN]].any():
        raise CoevolveError("The model is of users and items, and this trace is not. Read it with data.two_mode=true.")
    return trace


def _as_array(values: Any) -> Array:
    return np.asarray(values.cpu() if isinstance(values, Tensor) else values)


def with_ids(trace: Trace, *named: Any) -> Trace:
    check_trace(trace)
    ids = [str(one) for ids in named if ids is not None for one in _as_array(ids).ravel().tolist()]
    return trace.including(pl.Series(ids, dtype=pl.String).unique(maintain_order=True))


def pairs_at(trace: Trace, user: Any, source: Any, time: Any) -> tuple[Queries, tuple[int, ...]]:
    """From ids and times on the input's clock, with the shape that they broadcast to."""
    given = [_as_array(values) for values in (user, user if source is None else source, time)]
    users, sources = (trace.positions(ids.ravel().tolist()).reshape(ids.shape) for ids in given[:2])
    offsets, ordinals = (column.reshape(given[2].shape) for column in trace.locate(given[2].ravel()))
    columns = np.broadcast_arrays(users, sources, offsets, ordinals)
    return Queries(*(column.flatten() for column in columns)), columns[0].shape
