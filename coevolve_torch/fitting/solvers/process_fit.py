"""Fitting one process at fixed kernels: the shared weights that centre the prior, then each user's own."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.outcome import Outcome
from coevolve_torch.fitting.settings import Settings, Step
from coevolve_torch.fitting.shards.deciding import as_the_leader_has
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.concave import choose_solver
from coevolve_torch.fitting.solvers.design import ProcessDesign, process_design, thinned
from coevolve_torch.fitting.solvers.prior import TINY, Prior
from coevolve_torch.fitting.solvers.problem import MANY_EVENTS, Point, Problem, Touched
from coevolve_torch.fitting.solvers.weight_vector import WeightVector
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.weights import WeightTable
from coevolve_torch.support.memory import release_freed_memory

_SHARED_TOLERANCE = 1e-11  # the shared weights define the objective, so they are found to nearly every digit
_SINGLE_TOLERANCE = 1e-7  # rows in single precision can certify no less
_THINNING = 16  # that sample has one event in so many: a sparser one is quicker, and lands further off
_SAMPLE_TOLERANCE = 1e-4  # a sample's optimum is only a start, so more digits would be wasted


class Solution(NamedTuple):
    """Where a solver stopped. `headroom` is in nats."""

    problem: Problem
    point: Point
    solver: str
    steps: int
    headroom: float
    converged: bool

    @property
    def parts(self) -> list[Tensor]:
        """Each term's coefficients."""
        return list(self.problem.parts(self.point.weights))


@dataclass
class TermOutcome(Outcome):
    """With each term's weights that have an event, unless the process has a network.

    `spreads` has each term's standard errors, if the fit worked them out.
    """

    touched: list[Touched] | None = None
    spreads: dict[str, Any] | None = None


@dataclass(frozen=True)
class ProcessFit:
    """One process of a model, with all that its solvers need.

    `prior` is the prior's strength, in pseudo-events. If `warm`, the model holds weights to start from.
    """

    model: Model
    process: str
    shards: Shards
    prior: float
    settings: Settings
    checkpoint: Checkpoint
    warm: bool = False

    def quietly(self, tol: float) -> "ProcessFit":
        """For inner solves, which report nothing, store nothing and use the fastest solver."""
        settings = replace(self.settings, solver="auto", tol=tol, max_steps=None, callback=None, watched=False)
        return replace(self, settings=settings, checkpoint=Checkpoint())

    def vector(self, shared: bool = False) -> WeightVector:
        return WeightVector(self.model, self.shards.whole, self.process, shared)

    def design(self, last: bool = False) -> ProcessDesign:
        """At the model's present kernels. The `last` one frees the plan as it goes."""
        dtype = getattr(torch, self.settings.precision)
        return process_design(self.model, self.process, self.shards, dtype, last)

    def solve(self, problem: Problem, stage: str, start: Iterable[Tensor] | None = None) -> Solution:
        """Step until the headroom is within the tolerance. `start` has each term's coefficients."""
        settings = self.settings
        solver = choose_solver(problem, settings.solver, None if start is None else problem.active(start))
        step = 0
        key = f"{self.process}.{stage}"
        saved = self.checkpoint.get(key, problem.device)
        if saved:
            step = int(saved.pop("step"))
            solver.restore(saved)
        check_every = 1 if problem.device.type == "cpu" else solver.check_every
        last_step = settings.max_steps or solver.max_steps
        events = max(problem.count, 1)
        tol = max(settings.tol, _SINGLE_TOLERANCE) if settings.precision == "float32" else settings.tol
        allowed = tol * events
        while True:
            if step % check_every == 0 or step >= last_step:
                headroom = float(as_the_leader_has(solver.headroom()[None]))
                self.checkpoint.put(key, {**solver.state, "step": torch.tensor(step)})
                likelihood = float(problem.log_likelihood(solver.point())) if settings.watched else None
                settings.report(Step(self.process, stage, step, likelihood, headroom / events))
                if not headroom > allowed or step >= last_step:  # so that NaN stops it too
                    return Solution(problem, solver.point(), solver.name, step, headroom, headroom <= allowed)
            solver.step(step)
            step += 1

    def shared(self, design: ProcessDesign) -> Solution:
        """One weight for each column of each term, with one pseudo-event each to make it unique and positive."""
        vector = self.vector(shared=True)
        flat = [_flat_prior(mass > 0) for mass in vector.masses(design.masses)]
        problem = Problem(vector, design, self.shards, flat)
        start = None
        if self.warm:
            tables = map(self.model.table_of, vector.terms)
            start = [table.fallback[None] if isinstance(table, WeightTable) else table.scale for table in tables]
        elif problem.count > MANY_EVENTS and vector.block_size > 2 and not self.shards.streaming:
            lighter = [prior._replace(pseudo=prior.pseudo / _THINNING) for prior in flat]
            sample = Problem(vector, thinned(design, _THINNING), self.shards, lighter)
            start = [part * _THINNING for part in self.quietly(_SAMPLE_TOLERANCE).solve(sample, "prior").parts]
        return self.quietly(_SHARED_TOLERANCE).solve(problem, "prior", start)

    def centred_prior(self, shared: Solution | None) -> list[Prior] | None:
        """For each term, the prior whose mode is its shared weights."""
        if shared is None or not self.prior:
            return None
        return [Prior(torch.full_like(mode, self.prior), mode) for mode in shared.parts]

    def weights(self, design: ProcessDesign) -> tuple[Solution, Solution | None]:
        """Each weight's own fit, and the shared one if there is a prior."""
        shared = self.shared(design) if self.prior else None
        problem = Problem(self.vector(), design, self.shards, self.centred_prior(shared))
        start = [self.model.table_of(term).scale for term in problem.vector.terms] if self.warm else None
        return self.solve(problem, "weights", start), shared

    def start_from(self, shared: Solution) -> None:
        """Give every user the shared weights."""
        for term, centre in zip(shared.problem.vector.terms, shared.parts, strict=True):
            table = self.model.table_of(term)
            if isinstance(table, WeightTable):
                table.assign(centre.expand(table.scale.shape))
                table.fallback.copy_(centre[0])
            else:
                table.assign(centre)

    def adopt(self, solution: Solution, shared: Solution | None) -> TermOutcome:
        """Put the weights into the model. Users whom it never saw get the shared ones, or the mean by mass."""
        problem = solution.problem
        terms = problem.vector.terms
        if problem.count > MANY_EVENTS:
            release_freed_memory(problem.mass.device)  # the weights are about to fill theirs
        centres = shared.parts if shared else [None] * len(terms)
        parts = problem.parts(solution.point.weights)
        likelihood = problem.mass.new_zeros(())
        for term, part, mass, centre in zip(terms, parts, problem.data_masses, centres, strict=True):
            table = self.model.table_of(term)
            table.assign(part)
            expected_events = part.mul_(mass)
            likelihood -= expected_events.sum()
            if isinstance(table, WeightTable):
                fallback = expected_events.sum(0) / mass.sum(0).clamp(min=TINY) if centre is None else centre[0]
                table.fallback.copy_(fallback)
        likelihood += solution.point.log_rates.sum() + problem.shift
        return TermOutcome(
            solver=solution.solver,
            stop_reason="converged" if solution.converged else "max_steps",
            steps=solution.steps,
            headroom=solution.headroom,
            log_likelihood=float(likelihood),
            impossible=problem.impossible_count,
            prior=problem.prior,
            identified=[mass > 0 for mass in problem.data_masses],
            touched=problem.touched,
        )


def _flat_prior(has_mass: Tensor) -> Prior:
    """One pseudo-event with no mass of its own. A weight that has no mass in the data either is held at 0."""
    return Prior(has_mass.double(), torch.where(has_mass, torch.inf, 0.0).double())
