"""Learning kernels: a grid for a start, then quasi-Newton steps on the likelihood with the weights solved out."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from coevolve_torch.fitting.settings import Step
from coevolve_torch.fitting.shards.workers import total
from coevolve_torch.fitting.solvers.concave import relative_change
from coevolve_torch.fitting.solvers.prior import log_density
from coevolve_torch.fitting.solvers.process_fit import ProcessFit, Solution
from coevolve_torch.models.additive.likelihood import process_log_likelihood
from coevolve_torch.signals.kernels import Exponential, Kernel, is_learned
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.clock import duration_text

_GRID_RATIO, _MAX_GRID = 6.0, 14
_FLAT = 1.92  # nats: half the 95% point of χ² with one degree of freedom
_NUDGE = 0.02
# Rounding slows the learned decay itself: by a tenth when its time constant reads 50 ticks, and it never reads under 5.
_FEWEST_TICKS = 50


def learned_kernels(job: ProcessFit) -> dict[str, Kernel]:
    kernels = {term.name: job.model.kernel_of(term) for term in job.model.terms_of(job.process)}
    return {name: kernel for name, kernel in kernels.items() if kernel is not None and is_learned(kernel)}


def _fastest_decay(kernel: Kernel) -> float:
    """Among the exponentials that hold a tenth of the kernel's mass, as a power law has very fast, light ones."""
    decays, shares = (None if part is None else part.detach().cpu().numpy() for part in kernel.components())
    assert decays is not None
    mass = np.ones(len(decays)) if shares is None else shares / decays
    return float(decays[mass >= 0.1 * mass.max()].max())


def quick_pace(time: Array) -> float:
    """The rate at which events follow each other when they come quickly."""
    gaps = np.diff(time[:: max(1, len(time) // 200_000)])
    gaps = gaps[gaps > 0] / max(1, len(time) // 200_000)
    return float(1 / np.quantile(gaps, 0.2)) if len(gaps) else 0.0


def decay_grid(pace: float, duration: float) -> Array:
    """From slower than the window to as fast as that pace, whatever the unit."""
    slowest = 0.3 / duration
    fastest = max(pace, 100 * slowest)
    return np.geomspace(slowest, fastest, min(_MAX_GRID, 1 + math.ceil(math.log(fastest / slowest, _GRID_RATIO))))


class KernelSearch:
    """If `shared`, the weights inside are the shared ones alone, which is enough to start Adam."""

    def __init__(self, job: ProcessFit, shared: bool = False) -> None:
        self.job, self.inner, self.shared_only = job, job.quietly(min(job.settings.tol, 1e-8)), shared
        self.kernels = learned_kernels(job)
        self.parameters = [p for kernel in self.kernels.values() for p in kernel.parameters() if p.requires_grad]
        self.evaluations, self.notes = 0, list[str]()
        self.errors: dict[tuple[str, str], list[float]] = {}

    def run(self) -> None:
        """Leave the kernels at the best values found."""
        trace = self.job.shards.trace
        own = trace.time if trace.share is None else trace.time[trace.share.sources[trace.source]]
        grid = decay_grid(self._over_shares(quick_pace(own))[0], trace.observed)
        start, heights = (self._from_here(grid) if self.job.warm else None) or self._from_grid(grid)
        flat = np.ptp(heights) < 1e-6
        reach = (math.log(grid[0] / start / 30), math.log(grid[-1] / start * 1000))
        anchored = {id(kernel.offset) for kernel in self.kernels.values() if isinstance(kernel, Exponential)}
        bounds = [reach if id(p) in anchored else (None, None) for p in self.parameters for _ in range(p.numel())]
        best, height, gradient = self._vector(), heights.max(), np.zeros(len(bounds))
        if not flat:
            best, height, gradient = self._climb(best, bounds, max(1.0, height - np.sort(heights)[-2]))
        vague = height - max(heights[0], heights[-1]) < _FLAT
        edge = any(min(abs(x - bound) for bound in reach) < 1e-6 for x, b in zip(best, bounds, strict=True) if b[0])
        unidentified = edge or (vague and not self._is_peak(best, height))
        self._set(best)
        coarse = self._note_coarse_clock(unidentified)
        if unidentified:
            self.notes.append(
                f"The data does not identify the decay of {', '.join(self.kernels)}: a much slower or faster one "
                f"fits about as well. Do not interpret it; model.{self.job.process}_decay can fix it at a number."
            )
        elif not (self.shared_only or coarse):
            self._standard_errors(best, gradient)
        self._set(best)

    def _over_shares(self, *values: float) -> list[float]:
        """Ranks that each hold a share of the trace add these up, so that all take the same way."""
        if self.job.shards.trace.share is None:
            return list(values)
        return total(torch.tensor(values, dtype=torch.float64).to(self.job.shards.device)).tolist()

    def _from_grid(self, grid: Array) -> tuple[float, Array]:
        heights = np.array([self._at_decay(decay) for decay in grid])
        start = grid[len(grid) // 2 if np.ptp(heights) < 1e-6 else int(np.argmax(heights))]
        for kernel in self.kernels.values():
            kernel.start_at(start)
        return start, heights

    def _from_here(self, grid: Array) -> tuple[float, Array] | None:
        """Keep an earlier fit's kernels as the start, if they beat the grid's ends and their own neighbour on it."""
        states = [copy.deepcopy(kernel.state_dict()) for kernel in self.kernels.values()]
        anchors = [kernel.anchor for kernel in self.kernels.values() if isinstance(kernel, Exponential)]
        if not anchors:
            return None
        start, here = float(torch.cat(anchors).log().mean().exp()), self._profile(with_gradient=False)[0]
        slow, near, fast = (self._at_decay(decay) for decay in (grid[0], start * _GRID_RATIO, grid[-1]))
        for kernel, state in zip(self.kernels.values(), states, strict=True):
            kernel.load_state_dict(state)
        return (start, np.array([slow, here, near, fast])) if here > max(slow, near, fast) + _FLAT else None

    def _note_coarse_clock(self, unidentified: bool) -> bool:
        trace = self.job.shards.trace
        tied = float(np.mean(trace.ordinal != np.arange(len(trace)))) if len(trace) else 0.0
        tied, tick, shares = self._over_shares(tied, trace.tick, 1.0)
        tied, tick = tied / shares, tick / shares
        fastest = max(_fastest_decay(kernel) for kernel in self.kernels.values())
        if coarse := (tied > 0.5 and unidentified) or (tied > 0 and fastest * tick * _FEWEST_TICKS > 1):
            self.notes.append(
                f"The decay of {', '.join(self.kernels)} cannot be told on this clock, whose tick of "
                f"{duration_text(trace, tick)} is too coarse: {tied:.0%} of events tie with an earlier one, and "
                "tied events cannot excite each other. The true decay may be much faster than the one learned. Use "
                f"finer times, or fix model.{self.job.process}_decay."
            )
        return coarse

    def _climb(
        self, start: Array, bounds: Sequence[tuple[float | None, ...]], scale: float
    ) -> tuple[Array, float, Array]:
        seen: list[tuple[Array, float, Array]] = []

        def descend(vector: Array) -> tuple[float, Array]:
            self._set(vector)
            seen.append((vector.copy(), *self._profile(with_gradient=True)))
            return (seen[0][1] - seen[-1][1]) / scale, -seen[-1][2] / scale

        options = {"maxfun": 30 + 30 * len(start), "ftol": 1e-5 / scale, "gtol": 3e-3 / scale}
        scipy.optimize.minimize(descend, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return max(seen, key=lambda visit: visit[1])

    def _is_peak(self, best: Array, height: float) -> bool:
        """Whether the profile falls on both sides, a factor of 30 away."""
        sides = []
        for shift in (-3.4, 3.4):
            self._set(best + shift)
            sides.append(self._profile(with_gradient=False)[0])
        return height - max(sides) >= _FLAT

    def _standard_errors(self, best: Array, gradient: Array) -> None:
        """From the profile's curvature, carried to natural units by the delta method."""
        columns = []
        for nudge in np.eye(len(best)) * _NUDGE:
            self._set(best + nudge)
            columns.append((gradient - self._profile(with_gradient=True)[1]) / _NUDGE)
        self._set(best)
        information = (np.array(columns) + np.array(columns).T) / 2
        if np.linalg.eigvalsh(information)[0] <= 0:
            self.notes.append(
                f"The data does not identify every parameter of the kernels of {', '.join(self.kernels)}."
            )
            return
        for name, kernel in self.kernels.items():
            for label, values in kernel.values().items():
                if values.requires_grad:
                    slopes = [self._slopes(value) for value in values.reshape(-1)]
                    self.errors[name, label] = [math.sqrt(s @ np.linalg.solve(information, s)) for s in slopes]

    def _slopes(self, value: Tensor) -> Array:
        slopes = torch.autograd.grad(value, self.parameters, retain_graph=True, materialize_grads=True)
        return parameters_to_vector(slopes).detach().cpu().numpy()

    def _vector(self) -> Array:
        return parameters_to_vector(self.parameters).detach().cpu().numpy()

    @torch.no_grad()
    def _set(self, vector: Array) -> None:
        parts = torch.tensor(vector).split([parameter.numel() for parameter in self.parameters])
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))

    def _at_decay(self, decay: float) -> float:
        for kernel in self.kernels.values():
            kernel.start_at(decay)
        return self._profile(with_gradient=False)[0]

    def _profile(self, with_gradient: bool) -> tuple[float, Array]:
        """The objective at the best weights for the present kernels. Each value is checkpointed, in order."""
        job, key = self.job, f"{self.job.process}.kernels.{self.evaluations}"
        if not (known := job.checkpoint.get(key, "cpu")):
            inner = self.inner if with_gradient else job.quietly(max(job.settings.tol, 1e-4))
            design = inner.design()
            solution, shared = (inner.shared(design), None) if self.shared_only else inner.weights(design)
            likelihood = height = solution.problem.log_likelihood(solution.point)
            if self.shared_only:
                height = (
                    height + torch.xlogy(solution.problem.pseudo, solution.point.weights * solution.problem.mass).sum()
                )
            elif solution.problem.prior is not None:
                height = height + log_density(solution.problem.prior, solution.parts)
            gradient = self._gradient(solution, shared) if with_gradient else height.new_zeros(0)
            known = {"values": torch.cat([torch.stack([likelihood, height]), gradient]).cpu()}
        job.checkpoint.put(key, known)
        values = known["values"].numpy()
        job.settings.report(Step(job.process, "kernels", self.evaluations, float(values[0]), None))
        self.evaluations += 1
        return float(values[1]), values[2:]

    def _gradient(self, solution: Solution, shared: Solution | None) -> Tensor:
        """The weights are optimal, so only their prior's centre adds to the direct effect of the kernels."""
        job, vector = self.job, solution.problem.vector
        visits = [(1.0, vector.slot_weights(solution.parts))]
        if shared is not None:
            visits += _through_the_centre(solution, shared)
        gradient = torch.zeros_like(parameters_to_vector(self.parameters))
        for plan in job.shards.plans():
            with torch.enable_grad():
                designs, count = job.model.designs(plan, job.process), plan.count(job.process)
                value = sum(factor * process_log_likelihood(designs, tables, count)[0] for factor, tables in visits)
                if self.shared_only:
                    mass = vector.mass([design.mass for design in designs])
                    value = value + (mass / vector.join(solution.problem.data_masses).clamp(min=1e-300)).sum()
            if isinstance(value, Tensor) and value.requires_grad:
                gradient += parameters_to_vector(torch.autograd.grad(value, self.parameters, materialize_grads=True))
        return total(gradient)


def _through_the_centre(solution: Solution, shared: Solution) -> list[tuple[float, list[Tensor]]]:
    """Implicit differentiation of the shared fit, as a central difference of its likelihood along one direction."""
    priors, inner = solution.problem.prior, shared.problem
    assert priors is not None
    excess = [
        torch.where(prior.mode > 0, prior.pseudo * (part / prior.mode - 1), 0.0).sum_to_size(shape).contiguous()
        for prior, part, shape in zip(priors, solution.parts, inner.vector.shapes, strict=True)
    ]
    # A weight that no event touches has the curvature of its pseudo-event alone.
    change = relative_change(inner, shared.point, inner.active(excess), inner.pseudo, 100)
    direction = inner.vector.join(list(inner.with_active(excess, change)))
    size, centre = 1e-4 / max(float(direction.abs().max()), 1e-12), inner.vector.join(shared.parts)
    return [
        (sign / (2 * size), inner.vector.slot_weights(inner.vector.split(centre * (1 + sign * size * direction))))
        for sign in (1, -1)
    ]
