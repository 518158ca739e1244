"""Adam, for weights that are not linear in their parameters, and for anyone who asks for it."""

import copy
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor, nn

from coevolve_torch.fitting.settings import Step
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.shards.workers import total
from coevolve_torch.fitting.solvers.kernel_search import KernelSearch, learned_kernels
from coevolve_torch.fitting.solvers.prior import Prior, log_density
from coevolve_torch.fitting.solvers.problem import Problem
from coevolve_torch.fitting.solvers.process_fit import Outcome, ProcessFit
from coevolve_torch.models.additive.weights import Network, WeightTable
from coevolve_torch.signals.plan import Design, Plan

_MAX_STEPS, _CHECK_EVERY, _HALVINGS, _PATIENCE = 5000, 20, 14, 5


def fit_with_adam(job: ProcessFit) -> Outcome:
    """Parameters start near 1 in units set by the shared fit, and the learning rate halves whenever progress stalls."""
    terms, trace = job.model.terms_of(job.process), job.shards.trace
    share = job.settings.validation
    if share is None:
        share = 0.1 if any(isinstance(term.link, nn.Module) for term in terms) else 0.0
    cut = trace.span[1] - (trace.span[1] - trace.span[0]) * Fraction(share)
    training = trace.before(cut) if share else trace
    run = AdamRun(
        replace(job, shards=Shards(job.model, training, job.shards.memory, job.settings.batches)),
        Shards(job.model, trace.window(start=cut), job.shards.memory) if share else None,
    )
    reason, steps = run.optimise()
    with torch.no_grad():
        value, impossible = run.score(job.shards).tolist()
    gap, identified = run.gap(), None
    if not run.networks:
        identified = [mass > 0 for mass in job.vector().masses(job.design().masses)]
        for table in run.tables:
            if isinstance(table, WeightTable) and not job.prior:
                table.fallback.copy_(table.coefficients().detach().mean(0))
    return Outcome("adam", reason, steps, gap, value, int(impossible), run.prior, identified, run.notes)


class AdamRun:
    def __init__(self, job: ProcessFit, validation: Shards | None) -> None:
        self.job, self.validation, self.notes = job, validation, list[str]()
        model, terms = job.model, job.model.terms_of(job.process)
        self.tables = [model.table_of(term) for term in terms]
        self.networks = any(isinstance(table, Network) for table in self.tables)
        self.moving = bool(learned_kernels(job))
        modules = nn.ModuleDict(
            {t.name: nn.ModuleList([model.table_of(t), model.kernel_of(t) or nn.Identity()]) for t in terms}
        )
        self.named = {name: p for name, p in modules.named_parameters() if p.requires_grad and p.numel()}
        self.prior, self.events = self._initialise()
        self.optimiser = torch.optim.Adam(self.named.values(), job.settings.learning_rate, (0.9, 0.99), foreach=False)
        self._designs: dict[Plan, list[Design]] = {}

    def _initialise(self) -> tuple[list[Prior] | None, int]:
        job, known = self.job, [copy.deepcopy(table.state_dict()) for table in self.tables if self.job.warm]
        if self.moving:
            (search := KernelSearch(job, shared=True)).run()
            self.notes += search.notes
        design = job.design()
        shared = job.shared(design)
        job.start_from(shared)
        prior = None
        if job.prior:
            strengths = (job.prior * (not isinstance(table, Network)) for table in self.tables)
            modes = (part.detach() for part in self._coefficients())
            prior = [Prior(mode.new_full((1, 1), pseudo), mode) for pseudo, mode in zip(strengths, modes, strict=True)]
        for table, state in zip(self.tables, known, strict=False):
            if self.networks:
                table.load_state_dict(state)
        if not self.networks:  # one MM step gives each weight its own scale
            problem = Problem(job.vector(), design, job.shards, prior)
            start = problem.start(problem.active(state["scale"] for state in known) if known else None)
            parts = problem.parts(problem.mm_step(start, problem.evaluate(start).pull))
            for table, part in zip(self.tables, parts, strict=True):
                table.assign(part)
        return prior, max(shared.problem.count, 1)

    def _coefficients(self) -> list[Tensor]:
        return [table.coefficients() for table in self.tables]

    def _log_likelihood(self, plan: Plan, keep: bool) -> tuple[Tensor, Tensor]:
        model, process = self.job.model, self.job.process
        if keep and not self.moving and plan not in self._designs:
            self._designs[plan] = model.designs(plan, process)
        return model.process_likelihood(plan, process, self._designs.get(plan))

    def score(self, shards: Shards) -> Tensor:
        """The log-likelihood of the possible events, and the number of the others."""
        parts = [
            torch.stack([*(x.double() for x in self._log_likelihood(p, not shards.streaming))]) for p in shards.plans()
        ]
        return total(torch.stack(parts).sum(0))

    def gradient(self, batch: int) -> None:
        """An unbiased estimate from one batch of sources, left in the parameters' `grad`."""
        shards = self.job.shards
        self.optimiser.zero_grad()
        for plan in shards.plans(batch):
            (-self.job.settings.batches * self._log_likelihood(plan, not shards.streaming)[0]).backward()
        for parameter in self.named.values():
            parameter.grad = total(torch.zeros_like(parameter) if parameter.grad is None else parameter.grad)
        if self.prior is not None:
            (-log_density(self.prior, self._coefficients())).backward()

    @torch.no_grad()
    def gap(self) -> float | None:
        if self.networks:
            return None
        problem = Problem(self.job.vector(), self.job.design(), self.job.shards, self.prior)
        weights = self._coefficients()
        untouched, join = list(problem.parts(problem.active(weights))), problem.vector.join
        lost = (join(weights) - join(untouched)) @ join(problem.data_masses)
        if self.prior is not None:
            lost += log_density(self.prior, untouched) - log_density(self.prior, weights)
        return float(problem.headroom(problem.evaluate(problem.active(weights))) + lost)

    def optimise(self) -> tuple[str, int]:
        job, settings, key = self.job, self.job.settings, f"{self.job.process}.adam"
        step, halvings, stalls, best, before = 0, 0, 0, -math.inf, -math.inf
        kept = self._copy()
        if saved := job.checkpoint.get(key, "cpu"):
            *counts, best, before = saved["progress"].tolist()
            step, halvings, stalls = map(int, counts)
            kept = self._resume(saved)
        last, every = (
            settings.max_steps or _MAX_STEPS * settings.batches,
            max(_CHECK_EVERY // settings.batches, 1) * settings.batches,
        )
        while True:
            progress = torch.tensor([step, halvings, stalls, best, before], dtype=torch.float64)
            job.checkpoint.put(key, {"progress": progress, **self._snapshot(kept)} if job.checkpoint.path else {})
            likelihood, objective, watched = self._measure()
            if not math.isfinite(objective):
                reason = self._diagnose(step)
                break
            settings.report(Step(job.process, "weights", step, likelihood, None))
            stalls = 0 if watched > best else stalls + 1
            if watched > best:
                best, kept = watched, self._copy()
            halvings, before = halvings + (objective - before < 0.03 * settings.tol * self.events), objective
            ends = {
                "converged": halvings >= _HALVINGS,
                "validation": self.validation is not None and stalls >= _PATIENCE,
                "max_steps": step >= last,
            }
            if reason := next((name for name, reached in ends.items() if reached), ""):
                break
            self.optimiser.param_groups[0]["lr"] = settings.learning_rate / 2**halvings
            for number in range(step, step := min(step + every, last)):
                epoch, turn = divmod(number, settings.batches)
                self.gradient(int(np.random.default_rng([settings.seed, epoch]).permutation(settings.batches)[turn]))
                self.optimiser.step()
        self._load(kept)
        return reason, step

    @torch.no_grad()
    def _measure(self) -> list[float]:
        """The likelihood, the objective, and the score that picks the best weights; the one wait for the device."""
        likelihood = self.score(self.job.shards)[0]
        objective = likelihood if self.prior is None else likelihood + log_density(self.prior, self._coefficients())
        watched = objective if self.validation is None else self.score(self.validation)[0]
        return torch.stack([likelihood, objective, watched]).tolist()

    def _diagnose(self, step: int) -> str:
        broken = sorted({name.split(".")[0] for name, p in self.named.items() if not p.isfinite().all()})
        cause = f"the gradient of {', '.join(broken)} was not finite" if broken else "an intensity overflowed"
        self.notes.append(
            f"Adam stopped on {self.job.process}s by step {step}: {cause}. The best weights before that are kept. "
            "Lower solver.learning_rate, or bound the network's output."
        )
        return "not_finite"

    def _copy(self) -> dict[str, Tensor]:
        return {name: parameter.detach().clone() for name, parameter in self.named.items()}

    @torch.no_grad()
    def _load(self, values: dict[str, Tensor]) -> None:
        for name, parameter in self.named.items():
            parameter.copy_(values[name])
            parameter.grad = None

    def _snapshot(self, kept: dict[str, Tensor]) -> dict[str, Tensor]:
        state = {
            f"{group}:{name}": t
            for group, values in (("now", self._copy()), ("best", kept))
            for name, t in values.items()
        }
        for name, parameter in self.named.items():
            state |= {
                f"{moment}:{name}": value.clone() for moment, value in self.optimiser.state.get(parameter, {}).items()
            }
        return state

    def _resume(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        self._load({name: saved[f"now:{name}"] for name in self.named})
        for name, parameter in self.named.items():
            if f"step:{name}" in saved:
                moments = {
                    moment: saved[f"{moment}:{name}"].to(parameter.device).clone()
                    for moment in ("exp_avg", "exp_avg_sq")
                }
                self.optimiser.state[parameter] = {"step": saved[f"step:{name}"].clone(), **moments}
        return {name: saved[f"best:{name}"] for name in self.named}
