"""How to solve, where to compute, and what a solver reports as it goes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from coevolve_torch.support.choices import PRECISIONS, SOLVERS
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.support.limits import MOST_BATCHES, MOST_POINTS, check_at_most
from coevolve_torch.support.messages import Setting


class Step(NamedTuple):
    """Progress on one process. `stage` is prior, kernels, weights, connections, intensity or validation.

    `gap` is the headroom: a bound on how far the objective is below its maximum, in nats per event. The concave
    solvers work out `log_likelihood` only for a fit with a callback.
    """

    process: str
    stage: str
    step: int
    log_likelihood: float | None
    gap: float | None


def history_table(history: list[Step]) -> pl.DataFrame:
    """A row for each step."""
    return pl.DataFrame(history, Step._fields, orient="row", infer_schema_length=None)


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that the solvers read, checked."""

    solver: str
    tol: float
    max_steps: int | None
    learning_rate: float
    batches: int
    validation: float | None
    precision: str
    seed: int
    callback: Callable[[Step], Any] | None
    watched: bool = True  # whether a step's log-likelihood is worth a pass over the events
    points: float | None = None
    batch_size: int | None = None
    intervals: bool = False

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, SOLVERS)
        check_choice("precision", self.precision, PRECISIONS)
        check_number("tol", self.tol)
        check_number("learning_rate", self.learning_rate)
        check_number("batches", self.batches, whole=True)
        check_at_most(Setting("solver.batches"), self.batches, MOST_BATCHES)
        check_number("seed", self.seed, whole=True, zero=True)
        if self.max_steps is not None:
            check_number("max_steps", self.max_steps, whole=True)
        if self.points is not None:
            check_number("points", self.points)
            check_at_most(Setting("solver.points"), self.points, MOST_POINTS)
        if self.batch_size is not None:
            check_number("batch_size", self.batch_size, whole=True)
        if self.validation is not None:
            check_number("validation", self.validation, zero=True)
            if self.validation >= 1:
                raise CoevolveError(f"validation is a share of the window, below 1, not {self.validation}.")

    def identity(self) -> list[Any]:
        """What a checkpoint must agree on. The tolerance and the limit on steps may change."""
        return [self.solver, self.precision, self.learning_rate, self.batches, self.validation, self.seed]

    def report(self, step: Step) -> None:
        if self.callback is not None:
            self.callback(step)
