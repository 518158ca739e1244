"""What `fit` returns."""

import copy
import html
import math
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.fitting.settings import Step
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.process_fit import Outcome
from coevolve_torch.fitting.uncertainty import Z95, linear_spreads, network_errors
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.parameters import long_table, parameter_table
from coevolve_torch.models.additive.weights import Network, natural_coefficients
from coevolve_torch.storage.opening import read_trace
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.wording import all_worded, worded
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.trace import Trace

# From the worst end to the best.
_ENDS = {
    "not_finite": "stopped at a step that was not finite",
    "max_steps": "stopped at solver.max_steps before converging; raise it to go on",
    "validation": "stopped early, when the validation score no longer rose",
    "converged": "converged",
}


class FitResult:
    """The fitted `model`, with how its fit ended.

    `log_likelihood` has a part for each process and their "total", without the prior. `gap` bounds how far the
    objective is below its maximum at these kernels, in nats per event; it is None if a process is not concave.
    `history` has a record of each step.
    """

    def __init__(
        self,
        model: Model,
        trace: Trace,
        outcomes: dict[str, Outcome],
        notes: list[str],
        history: list[Step],
        bounded: bool = False,
    ) -> None:
        self._bounded = bounded  # by a memory budget, which the whole design would break on the device
        self.model, self._fitted_on, self.history, self.outcomes = model, trace, history, outcomes
        ends = outcomes.values()
        self.event_counts = {process: count for process, count in trace.event_counts().items() if process in outcomes}
        self._events = sum(self.event_counts.values())
        parts = {process: -math.inf if end.impossible else end.log_likelihood for process, end in outcomes.items()}
        self.log_likelihood = {**parts, "total": sum(parts.values())}
        self.impossible_events = sum(end.impossible for end in ends)
        self.stop_reason = next(reason for reason in _ENDS if any(end.stop_reason == reason for end in ends))
        self.converged = self.stop_reason in ("converged", "validation")
        gaps = [end.headroom for end in ends if end.headroom is not None]
        self.gap = sum(gaps) / max(self._events, 1) if len(gaps) == len(ends) else None
        self.steps = max(end.steps for end in ends)
        self.solvers = {process: end.solver for process, end in outcomes.items()}
        self.decays = model.decays
        self.notes = notes + [note for end in ends for note in end.notes]
        if hidden := {name: int((~flags).sum()) for name, flags in self.identified.items() if not flags.all()}:
            most = ", ".join(f"{hidden[name]:,} of {name}" for name in sorted(hidden, key=lambda n: -hidden[n])[:3])
            self.notes.append(
                f"{sum(hidden.values()):,} weights are not identified, as their signal never occurs ({most}"
                f"{', …' * (len(hidden) > 3)}). They are held at 0, or at the prior's mode, and flagged."
            )
        if self.impossible_events:
            self.notes.append(
                f"{self.impossible_events:,} events have intensity 0, since no weight that could explain them had any "
                "time at risk. Set model.prior=1, or widen the window."
            )
        self.notes = all_worded(self.notes)

    @cached_property
    def trace(self) -> Trace:
        """A rank that held only its share reads the whole now."""
        share = self._fitted_on.share
        return self._fitted_on if share is None else read_trace(share.folder)

    @cached_property
    def identified(self) -> dict[str, Array]:
        """For each term, flags shaped like its weights: False where the data says nothing."""
        flags: dict[str, Array] = {}
        for process, outcome in self.outcomes.items():
            if outcome.identified is not None:
                terms = self.model.terms_of(process)
                shapes = [self.model.table_of(term).scale.squeeze().shape for term in terms]
                parts = [part.cpu() for part in outcome.identified]
                flags |= {t.name: part.reshape(s).numpy() for t, part, s in zip(terms, parts, shapes, strict=True)}
        return flags

    def table(self, *, intervals: bool = True, long: bool = False) -> pl.DataFrame:
        """The parameters.

        Args:
            intervals: Add standard errors and 95% intervals.
            long: Give a row for each parameter even for the paper's model, which otherwise has one for each user.

        Returns:
            A polars frame.

        Examples:
            >>> print(ct.fit(ct.datasets.example(), "paper").table())
        """
        statistics = {key: dict(found) for key, found in self._statistics[0].items()} if intervals else {}
        for name, flags in self.identified.items():
            statistics.setdefault((name, "weight"), {})["identified"] = flags.ravel()
        return (long_table if long else parameter_table)(self.model, statistics)

    @property
    def degrees_of_freedom(self) -> float:
        """The free parameters; under a prior, their effective number."""
        return self._statistics[1]

    @property
    def aic(self) -> float:
        return 2 * self.degrees_of_freedom - 2 * self.log_likelihood["total"]

    @property
    def bic(self) -> float:
        return math.log(max(self._events, 1)) * self.degrees_of_freedom - 2 * self.log_likelihood["total"]

    @cached_property
    def _statistics(self) -> tuple[dict[tuple[str, str], dict[str, Any]], float]:
        model = copy.deepcopy(self.model).cpu() if self._bounded and self.model.device.type != "cpu" else self.model
        shards, found = Shards(model, self.trace, alone=True), {}
        freedom = float(sum(p.numel() for p in model.kernels.parameters() if p.requires_grad))
        for process, outcome in self.outcomes.items():
            tables = {term.name: model.table_of(term) for term in model.terms_of(process)}
            if networks := {name: table for name, table in tables.items() if isinstance(table, Network)}:
                freedom += sum(p.numel() for table in tables.values() for p in table.parameters())
                for name, error in network_errors(model, shards.whole, process).items():
                    value = natural_coefficients(networks[name]).detach().cpu().numpy()
                    found[name, "weight"] = {"se": error, "low": value - Z95 * error, "high": value + Z95 * error}
            else:
                for name, spread in linear_spreads(model, shards, process, outcome.prior).items():
                    found[name, "weight"] = {"se": spread.error, "low": spread.low, "high": spread.high}
                    freedom += float(spread.freedom.sum())
            shards.release(process)
            for (name, parameter), errors in outcome.kernel_errors.items():
                kernel = model.kernel_of(tables[name].term)
                assert kernel is not None
                value = kernel.values()[parameter].detach().cpu().numpy().ravel()
                error, positive = np.array(errors), value > 0
                factor = np.exp(np.minimum(Z95 * error / np.where(positive, value, np.inf), 50))  # on the log scale
                ends = (np.where(positive, value * factor**sign, value + sign * Z95 * error) for sign in (-1, 1))
                found[name, parameter] = dict(zip(("se", "low", "high"), (error, *ends), strict=True))
        return found, freedom

    def __repr__(self) -> str:
        solvers = " and ".join(sorted(set(self.solvers.values())))
        gap = "" if self.gap is None else f", gap {self.gap:.2g} nats per event"
        parts = ", ".join(f"{process} {value:,.2f}" for process, value in self.log_likelihood.items())
        end = worded(_ENDS[self.stop_reason])
        lines = [
            f"Fit of the {self.model.name} model by {solvers}: {end} ({self.steps:,} steps{gap})",
            f"log-likelihood: {parts}",
            *(
                f"{process} decay: {decay:.6g} (half-life {duration_text(self._fitted_on, math.log(2) / decay)})"
                for process, decay in self.decays.items()
            ),
            *self.notes,
        ]
        return "\n  ".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>{self.table(intervals=False).head(5)._repr_html_()}"
