"""Learning kernels: a grid for a start, then quasi-Newton steps on the likelihood with the weights solved out."""

import copy
import math
from dataclasses import dataclass, field

import numpy as np
import scipy  # whose parts load when they are first used
import torch

from coevolve_torch.fitting.shards.pooling import longest
from coevolve_torch.fitting.shards.workers import total
from coevolve_torch.fitting.solvers.kernel_profile import Profile, Visit
from coevolve_torch.fitting.solvers.process_fit import ProcessFit
from coevolve_torch.fitting.solvers.twins import are_apart, twins_of
from coevolve_torch.signals.fading.kernels import Exponential, Kernel, UnusableKernel, is_learned, spread
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.messages import Message, Setting
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.trace import Trace

# The grid.
_GRID_RATIO = 6.0  # between neighbours: a finer grid costs a solve for each point, and a coarser one may miss a peak
_MAX_GRID = 14  # bounds that cost where the clock is very fine
_SLOWEST = 0.3  # time constants in the window; a slower kernel is nearly a constant
_LEAST_RANGE = 100  # of the fastest decay over the slowest, where events are too few to set a pace
_PACE_SAMPLE = 200_000  # waits, which are plenty for a quantile
_QUICK_WAITS = 0.2  # the share of waits that count as quick

# The climb.
_SLOWER_REACH = 30  # it may leave the grid by this factor at the slow end
_FASTER_REACH = 1000  # and by more at the fast end, as a response can be far quicker than the pace of events
_EVALUATIONS = 30  # allowed for each parameter, and once more; each is a whole solve
_LEAST_GAIN = 1e-5  # nats; a step that gains less ends it
_LEAST_SLOPE = 3e-3  # nats for each unit of a raw parameter; so does a gradient below this
_AT_THE_EDGE = 1e-3  # in raw parameters: a climb that ends so near an unusable kernel was headed there

# What the data tells.
_SAME = 1e-6  # heights or raw parameters that differ by less are taken as equal
_SIGNIFICANT = 1.92  # nats: half the 95% point of χ² with one degree of freedom
_FAR = 3.4  # in a raw parameter, which for a decay is a factor of 30
_NUDGE = 0.02  # for the curvature: a larger one bends, and a smaller one drowns in the inner solver's error
_HEAVY = 0.1  # of the largest mass, from which an exponential counts; a power law has very fast, light ones
_MOSTLY_TIED = 0.5  # with more ties than this, the clock is the likely cause of an unidentified decay
# Rounding slows the learned decay itself: by a tenth when its time constant reads 50 ticks, and it never reads under 5.
_FEWEST_TICKS = 50


def learned_kernels(job: ProcessFit) -> dict[str, Kernel]:
    """By the names of their terms."""
    kernels = {term.name: job.model.kernel_of(term) for term in job.model.terms_of(job.process)}
    return {name: kernel for name, kernel in kernels.items() if kernel is not None and is_learned(kernel)}


def quick_pace(time: Array) -> float:
    """The rate at which events follow each other when they come quickly."""
    stride = max(1, len(time) // _PACE_SAMPLE)
    waits = np.diff(time[::stride])
    waits = waits[waits > 0] / stride
    return float(1 / np.quantile(waits, _QUICK_WAITS)) if len(waits) else 0.0


def decay_grid(pace: float, duration: float) -> Array:
    """From slower than the window to as fast as that pace, whatever the unit."""
    slowest = _SLOWEST / duration
    fastest = max(pace, _LEAST_RANGE * slowest)
    points = 1 + math.ceil(math.log(fastest / slowest, _GRID_RATIO))
    return np.geomspace(slowest, fastest, min(_MAX_GRID, points))


@dataclass
class _Start:
    """The decay from which the climb starts, and the heights that chose it. The outer two are the grid's ends.

    Twins start from decays of their `own`, by their terms' names.
    """

    decay: float
    heights: Array
    own: dict[str, float] = field(default_factory=dict)


class KernelSearch:
    """If `shared`, the weights inside are the shared ones alone, which is enough to start Adam.

    After `run`, `errors` has standard errors by term and parameter, and `notes` says what the data cannot tell.
    """

    def __init__(self, job: ProcessFit, shared: bool = False) -> None:
        self.job = job
        self.kernels = learned_kernels(job)
        self.twins = twins_of(job.model, job.process)
        self.profile = Profile(job, self.kernels, shared)
        self.notes: list[str] = []
        self.errors: dict[tuple[str, str], list[float]] = {}

    def run(self) -> None:
        """Leave the kernels at the best values found."""
        grid = self._grid()
        start = self._start_here(grid) if self.job.warm else None
        if start is None:
            start = self._start_on_grid(grid)
        reach = self._reach(grid, start)
        best = self._climb(start.heights, reach)
        identified = self._is_identified(best, start.heights, reach)
        self.profile.move_to(best.position)

        too_coarse = self._note_coarse_clock(identified)
        if not identified:
            self.notes.append(
                Message(
                    f"The data does not identify the decay of {self._subject()}: a much slower or faster one fits "
                    "about as well. Do not interpret it; ",
                    self._decay_setting(),
                    " can fix it at a number.",
                )
            )
        elif not (self.profile.shared_only or too_coarse):
            self._find_standard_errors(best)

    def _over_shares(self, *values: float) -> list[float]:
        """Workers that each hold a share of the trace add these up, so that all take the same way."""
        if self.job.shards.trace.share is None:
            return list(values)
        return total(torch.tensor(values, dtype=torch.float64).to(self.job.shards.device)).tolist()

    def _grid(self) -> Array:
        traces = self.job.shards.traces
        (pace,) = self._over_shares(max(quick_pace(_own_times(trace)) for trace in traces))
        return decay_grid(pace, longest(traces).observed)

    def _apart(self, decay: float) -> dict[str, float]:
        """For each twin, a decay around this one."""
        return {name: own for names in self.twins for name, own in zip(names, spread(decay, len(names)), strict=True)}

    def _set_decay(self, decay: float) -> None:
        own = self._apart(decay)
        for name, kernel in self.kernels.items():
            kernel.start_at(own.get(name, decay))
        self.job.model.check_kernels()

    def _height_at(self, decay: float) -> float:
        self._set_decay(decay)
        return self.profile.height()

    def _start_on_grid(self, grid: Array) -> _Start:
        heights = np.array([self._height_at(decay) for decay in grid])
        chosen = len(grid) // 2 if np.ptp(heights) < _SAME else int(np.argmax(heights))
        self._set_decay(grid[chosen])
        start = _Start(grid[chosen], heights, self._apart(grid[chosen]))
        height = heights[chosen]
        for names in self.twins:
            for name in names:
                siblings = [start.own[other] for other in names if other != name]
                free = grid[~np.isin(grid, siblings)]
                start.own[name], height = self._place_twin(self.kernels[name], free, start.own[name], height)
        return start

    def _place_twin(self, kernel: Kernel, grid: Array, decay: float, height: float) -> tuple[float, float]:
        """Move one kernel alone from this decay to the best of the grid, if that is higher. Returns both anew.

        The climb cannot: a twin that starts far from any time scale of the data gets no weight, and so no gradient.
        """
        for candidate in grid:
            kernel.start_at(candidate)
            reached = self.profile.height()
            if reached > height + _SIGNIFICANT:
                decay = candidate
                height = reached
        kernel.start_at(decay)
        return decay, height

    def _start_here(self, grid: Array) -> _Start | None:
        """Keep an earlier fit's kernels as the start, if they beat the grid's ends and their own neighbour on it."""
        anchors = [kernel.anchor for kernel in self.kernels.values() if isinstance(kernel, Exponential)]
        if not anchors or not all(are_apart(self.job.model, names) for names in self.twins):
            return None
        states = [copy.deepcopy(kernel.state_dict()) for kernel in self.kernels.values()]
        decay = float(torch.cat(anchors).log().mean().exp())
        here = self.profile.height()
        slowest = self._height_at(grid[0])
        neighbour = self._height_at(decay * _GRID_RATIO)
        fastest = self._height_at(grid[-1])
        for kernel, state in zip(self.kernels.values(), states, strict=True):
            kernel.load_state_dict(state)
        if here > max(slowest, neighbour, fastest) + _SIGNIFICANT:
            own = {name: _anchor_of(self.kernels[name], decay) for names in self.twins for name in names}
            return _Start(decay, np.array([slowest, here, neighbour, fastest]), own)
        return None

    def _reach(self, grid: Array, start: _Start) -> Array:
        """The bounds of each entry of a position, shape (entries, 2). Only decays have any: logs over their start."""
        bounds = {}
        for name, kernel in self.kernels.items():
            if isinstance(kernel, Exponential):
                decay = start.own.get(name, start.decay)
                slowest = math.log(grid[0] / decay / _SLOWER_REACH)
                fastest = math.log(grid[-1] / decay * _FASTER_REACH)
                bounds[id(kernel.offset)] = (slowest, fastest)
        rows = [bounds.get(id(parameter), (-np.inf, np.inf)) for parameter in self.profile.parameters]
        return np.repeat(rows, [parameter.numel() for parameter in self.profile.parameters], axis=0)

    def _climb(self, heights: Array, reach: Array) -> Visit:
        """The highest visit from the present kernels on, with each decay kept within `reach`."""
        start = self.profile.position()
        is_placed = all(type(kernel).start_at is not Kernel.start_at for kernel in self.kernels.values())
        if is_placed and np.ptp(heights) < _SAME:  # the grid cannot move a kernel without `start_at`
            return Visit(start, heights.max(), np.zeros(len(start)))
        scale = max(1.0, heights.max() - np.sort(heights)[-2])  # so that the first step is about one of the grid's
        visits: list[Visit] = []
        unusable: list[Array] = []

        def loss_and_gradient(position: Array) -> tuple[float, Array]:
            visit = self.profile.visit(position)
            if visit.height == -math.inf and visits:  # a step too far, from which the line search must come back
                unusable.append(visit.position)
                visit = _mirrored(max(visits, key=lambda one: one.height), visit.position)
            else:
                visits.append(visit)
            return (visits[0].height - visit.height) / scale, -visit.gradient / scale

        options = {"maxfun": _EVALUATIONS * (1 + len(start)), "ftol": _LEAST_GAIN / scale, "gtol": _LEAST_SLOPE / scale}
        end = scipy.optimize.minimize(
            loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=reach.tolist(), options=options
        )
        best = max(visits, key=lambda visit: visit.height)
        if unusable:
            distance = np.abs(np.array(unusable) - best.position).max(1).min()
            if distance < _AT_THE_EDGE or not end.success:
                raise UnusableKernel(f"The fit drives a kernel out of bounds. {self.profile.refusal}")
        return best

    def _is_identified(self, best: Visit, heights: Array, reach: Array) -> bool:
        """Whether the best decay lies within reach, and clearly beats much slower and much faster ones."""
        if (np.abs(best.position[:, None] - reach) < _SAME).any():
            return False
        like_an_end = best.height - max(heights[0], heights[-1]) < _SIGNIFICANT
        if not like_an_end:
            return True
        sides = []
        for shift in (-_FAR, _FAR):
            self.profile.move_to(best.position + shift)
            sides.append(self.profile.height())
        return best.height - max(sides) >= _SIGNIFICANT

    def _note_coarse_clock(self, identified: bool) -> bool:
        """Returns whether the clock is too coarse for the kernels."""
        trace = max(self.job.shards.traces, key=len)  # which has the most say in the decay
        own_tied = float(np.mean(trace.ordinal != np.arange(len(trace)))) if len(trace) else 0.0
        tied, tick, shares = self._over_shares(own_tied, trace.tick, 1.0)
        tied /= shares
        tick /= shares
        fastest = max(_fastest_decay(kernel) for kernel in self.kernels.values())
        hidden_by_ties = tied > _MOSTLY_TIED and not identified
        slowed_by_rounding = tied > 0 and fastest * tick * _FEWEST_TICKS > 1
        if not (hidden_by_ties or slowed_by_rounding):
            return False
        self.notes.append(
            Message(
                f"The decay of {self._subject()} cannot be told on this clock, whose tick of "
                f"{duration_text(trace, tick)} is too coarse: {tied:.0%} of events tie with an earlier one, and "
                "tied events cannot excite each other. The true decay may be much faster than the one learned. Use "
                "finer times, or fix ",
                self._decay_setting(),
                ".",
            )
        )
        return True

    def _find_standard_errors(self, best: Visit) -> None:
        """From the profile's curvature, carried to natural units by the delta method."""
        nudges = np.eye(len(best.position)) * _NUDGE
        nudged = [self.profile.visit(best.position + nudge) for nudge in nudges]
        self.profile.move_to(best.position)
        if any(visit.height == -math.inf for visit in nudged):
            self.notes.append(f"The kernels of {self._subject()} are too near their bounds for standard errors.")
            return
        curvature = (best.gradient - np.array([visit.gradient for visit in nudged])) / _NUDGE
        information = (curvature + curvature.T) / 2
        if np.linalg.eigvalsh(information)[0] <= 0:
            self.notes.append(f"The data does not identify every parameter of the kernels of {self._subject()}.")
            return

        def error_of(value: torch.Tensor) -> float:
            slopes = self.profile.slopes(value)
            return math.sqrt(slopes @ np.linalg.solve(information, slopes))

        for name, kernel in self.kernels.items():
            for label, values in kernel.values().items():
                if values.requires_grad:
                    self.errors[name, label] = [error_of(value) for value in values.reshape(-1)]

    def _subject(self) -> str:
        """The terms whose kernels are learned, for a note."""
        terms = self.job.model.terms_of(self.job.process)
        return ", ".join(term.description for term in terms if term.name in self.kernels)

    def _decay_setting(self) -> Setting:
        return Setting(f"model.{self.job.process}_decay")


def _own_times(trace: Trace) -> Array:
    """Without the history that a worker's share holds of other sources."""
    return trace.time if trace.share is None else trace.time[trace.share.sources[trace.source]]


def _mirrored(best: Visit, position: Array) -> Visit:
    """Stands in for an unusable position: as far below the best as its slope would have risen, and sloping back."""
    rise = abs(best.gradient @ (position - best.position))
    return Visit(position, best.height - rise, -best.gradient)


def _anchor_of(kernel: Kernel, otherwise: float) -> float:
    """The decay from which its offsets count."""
    return float(kernel.anchor.log().mean().exp()) if isinstance(kernel, Exponential) else otherwise


def _fastest_decay(kernel: Kernel) -> float:
    """Among the exponentials that hold a fair part of the kernel's mass."""
    decay_tensor, shares = kernel.components()
    decays = decay_tensor.detach().cpu().numpy()
    mass = np.ones(len(decays)) if shares is None else shares.detach().cpu().numpy() / decays
    return float(decays[mass >= _HEAVY * mass.max()].max())
