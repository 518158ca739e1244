"""What the other layers ask of a model. Nothing here says that it is a sum of terms."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import polars as pl
import torch
from torch import Tensor

from coevolve_torch.data.trace import Trace
from coevolve_torch.signals.audiences.audience import Covariate
from coevolve_torch.signals.candidates import Asked, SparseScores
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.rows import Queries
from coevolve_torch.signals.weight_index import WeightIndex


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
        """A quicker way to the same ranks, where all but a few candidates tie; else None."""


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
