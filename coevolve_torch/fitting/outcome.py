"""What a way of fitting hands to `FitResult`."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import polars as pl
from torch import Tensor

from coevolve_torch.support.arrays import Array


@dataclass
class Outcome:
    """How the fit of one process ended. `headroom` is in nats, and None where the problem is not concave.

    `log_likelihood` is None for a model without rates. `impossible` counts the events of intensity 0, which it leaves
    out. For a sum of terms, `prior` and `identified` have an entry for each, and `kernel_errors` has standard errors by
    the names of a term and of its kernel's parameter.
    """

    solver: str
    stop_reason: str
    steps: int
    headroom: float | None = None
    log_likelihood: float | None = None
    impossible: int = 0
    prior: list[Any] | None = None
    identified: list[Tensor] | None = None
    notes: list[str] = field(default_factory=list)
    kernel_errors: dict[tuple[str, str], list[float]] = field(default_factory=dict)
    variance: float = 0.0  # of a log-likelihood whose integral is sampled
    parameters: list[dict[str, Any]] = field(default_factory=list)  # of a small module, with their errors


class Estimates(Protocol):
    """A fitted model's parameters, and how sure they are. Each member is worked out when first asked for."""

    @property
    def identified(self) -> dict[str, Array]: ...
    @property
    def degrees_of_freedom(self) -> float: ...

    def table(self, intervals: bool, long: bool) -> pl.DataFrame: ...
