"""Fitting one process at fixed kernels: the shared weights that centre the prior, then each user's own."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.settings import Settings, Step
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.concave import choose_solver
from coevolve_torch.fitting.solvers.design import ProcessDesign, process_design, thinned
from coevolve_torch.fitting.solvers.prior import Prior
from coevolve_torch.fitting.solvers.problem import Point, Problem
from coevolve_torch.fitting.solvers.weight_vector import WeightVector
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.weights import WeightTable
from coevolve_torch.support.memory import release_freed_memory

_SHARED_TOLERANCE = 1e-11  # the shared weights define the objective, so they are found to nearly every digit
_MANY_EVENTS, _THINNING = 50_000, 16  # from so many on, a sample of the events brings those weights close


class Solution(NamedTuple):
    problem: Problem
    point: Point
    solver: str
    steps: int
    gap: float
    converged: bool

    @property
    def parts(self) -> list[Tensor]:
        """Each term's coefficients."""
        return list(self.problem.parts(self.point.weights))


@dataclass
class Outcome:
    """How the fit of one process ended. `gap` is in nats, and None where the problem is not concave."""

    solver: str
    stop_reason: str
    steps: int
    gap: float | None
    log_likelihood: float
    impossible: int
    prior: list[Prior] | None
    identified: list[Tensor] | None = None
    notes: list[str] = field(default_factory=list)
    kernel_errors: dict[tuple[str, str], list[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class ProcessFit:
    """One process of a model, with all that its solvers need. If `warm`, the model holds weights to start from."""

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
        return process_design(self.model, self.process, self.shards, getattr(torch, self.settings.precision), last)

    def solve(self, problem: Problem, stage: str, start: Iterable[Tensor] | None = None) -> Solution:
        """`start` has each term's coefficients."""
        settings, key = self.settings, f"{self.process}.{stage}"
        solver, step = choose_solver(problem, settings.solver, None if start is None else problem.active(start)), 0
        if saved := self.checkpoint.get(key, problem.device):
            step = int(saved.pop("step"))
            solver.restore(saved)
        every = 1 if problem.device.type == "cpu" else solver.check_every
        last, events = settings.max_steps or solver.max_steps, max(problem.count, 1)
        tol = max(settings.tol, 1e-7) if settings.precision == "float32" else settings.tol
        while True:
            if step % every == 0 or step >= last:
                gap = float(solver.gap())
                self.checkpoint.put(key, {**solver.state, "step": torch.tensor(step)})
                value = float(problem.log_likelihood(solver.point())) if settings.watched else None
                settings.report(Step(self.process, stage, step, value, gap / events))
                if not gap > tol * events or step >= last:
                    return Solution(problem, solver.point(), solver.name, step, gap, gap <= tol * events)
            solver.step(step)
            step += 1

    def shared(self, design: ProcessDesign) -> Solution:
        """One weight for each column of each term, with one pseudo-event each to make it unique and positive."""
        vector, start = self.vector(shared=True), None
        known = [mass > 0 for mass in vector.masses(design.masses)]
        flat = [Prior(flags.double(), torch.where(flags, torch.inf, 0.0).double()) for flags in known]
        problem = Problem(vector, design, self.shards, flat)
        if self.warm:
            tables = map(self.model.table_of, vector.terms)
            start = [table.fallback[None] if isinstance(table, WeightTable) else table.scale for table in tables]
        elif problem.count > _MANY_EVENTS and vector.block_size > 2 and not self.shards.streaming:
            light = [prior._replace(pseudo=prior.pseudo / _THINNING) for prior in flat]
            sample = self.quietly(1e-4).solve(Problem(vector, thinned(design, _THINNING), self.shards, light), "prior")
            start = [part * _THINNING for part in sample.parts]
        return self.quietly(_SHARED_TOLERANCE).solve(problem, "prior", start)

    def centred_prior(self, shared: Solution | None) -> list[Prior] | None:
        if shared is None or not self.prior:
            return None
        return [Prior(torch.full_like(mode, self.prior), mode) for mode in shared.parts]

    def weights(self, design: ProcessDesign) -> tuple[Solution, Solution | None]:
        """Each weight's own fit, and the shared one if there is a prior."""
        shared = self.shared(design) if self.prior else None
        problem = Problem(self.vector(), design, self.shards, self.centred_prior(shared))
        start = (self.model.table_of(term).scale for term in problem.vector.terms) if self.warm else None
        return self.solve(problem, "weights", start), shared

    def start_from(self, shared: Solution) -> None:
        """Give every user the shared weights."""
        for term, centre in zip(shared.problem.vector.terms, shared.parts, strict=True):
            table = self.model.table_of(term)
            table.assign(centre.expand(table.scale.shape) if isinstance(table, WeightTable) else centre)
            if isinstance(table, WeightTable):
                table.fallback.copy_(centre[0])

    def adopt(self, solution: Solution, shared: Solution | None) -> Outcome:
        """Put the weights into the model. Users whom it never saw get the shared ones, or the mean by mass."""
        problem, terms = solution.problem, solution.problem.vector.terms
        if problem.count > _MANY_EVENTS:
            release_freed_memory(problem.mass.device)  # the weights are about to fill theirs
        centres, likelihood = shared.parts if shared else [None] * len(terms), problem.mass.new_zeros(())
        parts = zip(terms, problem.parts(solution.point.weights), problem.data_masses, centres, strict=True)
        for term, part, mass, centre in parts:
            (table := self.model.table_of(term)).assign(part)
            likelihood -= part.mul_(mass).sum()
            if isinstance(table, WeightTable):
                table.fallback.copy_(part.sum(0) / mass.sum(0).clamp(min=1e-300) if centre is None else centre[0])
        likelihood += solution.point.log_rates.sum() + problem.shift
        return Outcome(
            *(solution.solver, "converged" if solution.converged else "max_steps", solution.steps, solution.gap),
            *(float(likelihood), problem.impossible_count, problem.prior),
            identified=[mass > 0 for mass in problem.data_masses],
        )
