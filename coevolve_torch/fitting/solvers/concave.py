"""Solvers of the concave problem. A step works on all blocks at once, and never waits for the device."""

import torch
from torch import Tensor

from coevolve_torch.fitting.shards.workers import total
from coevolve_torch.fitting.solvers.problem import Point, Problem
from coevolve_torch.fitting.solvers.sparse_matrix import times
from coevolve_torch.support.devices import empty


class MM:
    """The paper's minorise-maximise iteration."""

    name, max_steps, check_every = "mm", 100_000, 10

    def __init__(self, problem: Problem, start: Tensor | None = None) -> None:
        self.problem = problem
        self.restore(self.initial(start))

    def initial(self, start: Tensor | None) -> dict[str, Tensor]:
        return {"weights": self.problem.start(start)}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.state, self._point = state, self.problem.evaluate(state["weights"])

    def step(self, number: int) -> None:
        self.restore({"weights": self.problem.mm_step(self._point.weights, self._point.pull)})

    def point(self) -> Point:
        return self._point

    def gap(self) -> Tensor:
        return self.problem.gap(self._point)


class Single(MM):
    """For blocks of one weight, which is its events over its mass."""

    name, max_steps, check_every = "newton", 100, 1

    def initial(self, start: Tensor | None) -> dict[str, Tensor]:
        return {"weights": self.problem.spread(self.problem.events) * self.problem.inverse_mass}

    def restore(self, state: dict[str, Tensor]) -> None:
        super().restore(self.initial(None))


class PairNewton(MM):
    """For blocks of two weights.

    At the optimum a block's weights account for all its N events: w₁ = N p / b₁ and w₂ = N (1 - p) / b₂. In p, an
    event adds log|p + c| to the objective, for a constant c. Newton's method runs on p (1 - p) f'(p), which has no
    pole at either end, inside a bracket that it bisects if a step would leave it.
    """

    name, max_steps, check_every = "newton", 100, 2

    def __init__(self, problem: Problem, start: Tensor | None = None) -> None:
        self.first = problem.active(problem.vector.firsts())
        scaled = [problem.inverse_mass * flags for flags in (self.first, ~self.first)]
        self.pseudo = [problem.events.new_zeros(problem.size)] * 2
        if problem.prior is not None:
            self.pseudo = [problem.by_block(problem.pseudo * flags) for flags in (self.first, ~self.first)]
        self.offsets = []
        for shard, blocks in problem.passes():
            one, other = (times(blocks, shard.count, part) for part in scaled)
            self.offsets.append(problem.keep(other.div_(one.sub_(other)).nan_to_num_(nan=torch.inf)))
        super().__init__(problem, start)

    def initial(self, start: Tensor | None) -> dict[str, Tensor]:
        problem, ends = self.problem, self.pseudo[0].new_zeros(2, self.problem.size)
        for shard, offsets in zip(problem.shards, self.offsets, strict=True):
            offsets = offsets.to(problem.device)
            ends[0] += problem.by_row_block(offsets.reciprocal(), shard.block_of_row)
            ends[1] -= problem.by_row_block((-1 - offsets).reciprocal_(), shard.block_of_row)
        total(ends)
        at_zero, at_one = (ends[0] <= 0) & (self.pseudo[0] == 0), (ends[1] >= 0) & (self.pseudo[1] == 0)
        low, high = (at_one & ~at_zero).double(), (~at_zero).double()
        share = (low + high) / 2
        if start is not None:
            expected = start * problem.mass
            known = problem.by_block(expected * self.first) / problem.by_block(expected)
            share = torch.where((known > low) & (known < high), known, share)
        return {"share": share, "low": low, "high": high}

    def restore(self, state: dict[str, Tensor]) -> None:
        problem, share = self.problem, state["share"]
        sums = share.new_zeros(2, problem.size)
        for shard, offsets in zip(problem.shards, self.offsets, strict=True):
            block = shard.block_of_row.to(problem.device)
            own = share if problem.size == 1 else share.index_select(0, block)
            slope = (own + offsets.to(problem.device)).reciprocal_()
            sums[0] += problem.by_row_block(slope, block)
            sums[1] -= problem.by_row_block(slope.square_(), block)
        self.state, (self.slope, self.bend) = state, total(sums)
        if problem.prior is not None:
            for pseudo, distance in zip(self.pseudo, (share, share - 1), strict=True):
                pole = torch.where(pseudo > 0, 1 / distance, 0.0)
                self.slope, self.bend = self.slope + pseudo * pole, self.bend - pseudo * pole.square()

    def step(self, number: int) -> None:
        share, rising = self.state["share"], self.slope > 0
        low, high = torch.where(rising, share, self.state["low"]), torch.where(rising, self.state["high"], share)
        width = share * (1 - share)
        trial = share - width * self.slope / ((1 - 2 * share) * self.slope + width * self.bend)
        trial = torch.where((trial >= low) & (trial <= high), trial, share - self.slope / self.bend)
        inside = (trial >= low) & (trial <= high) & (trial > 0) & (trial < 1)
        self.restore({"share": torch.where(inside, trial, (low + high) / 2), "low": low, "high": high})

    def point(self) -> Point:
        problem, share = self.problem, self.problem.spread(self.state["share"])
        weights = torch.where(self.first, share, 1 - share) * problem.spread(problem.events) * problem.inverse_mass
        return problem.evaluate(weights)

    def gap(self) -> Tensor:
        """The problem's own bound, which here follows from the slope."""
        share, events = self.state["share"], self.problem.events
        excess = torch.maximum((1 - share) * self.slope, -share * self.slope).clamp(min=0)
        return (events * (excess / events.clamp(min=1e-300)).log1p()).sum()


class Newton(MM):
    """For blocks of any size: a damped Newton step in relative changes of the weights, then an MM step.

    Scaling by the weights keeps them positive, as in an interior-point method. Each block solves for its direction by
    conjugate gradients, and keeps the step only if it gains; if not, its damping rises.
    """

    name, max_steps, check_every = "newton", 300, 2

    def initial(self, start: Tensor | None) -> dict[str, Tensor]:
        problem, weights = self.problem, self.problem.start(start)
        for _ in range(3 if start is None or not problem.is_small else 1):
            weights = problem.mm_step(weights, problem.evaluate(weights).pull)
        return {"weights": weights, "damping": weights.new_full((problem.size,), 0.03 if start is None else 1e-3)}

    def step(self, number: int) -> None:
        problem, point, damping = self.problem, self._point, self.state["damping"]
        trial = problem.evaluate(self._trial(min(4 + 2 * number, 60, problem.vector.block_size + 2)))
        before = problem.objective(point)
        gained = problem.objective(trial) >= before - 1e-14 * before.abs()
        for new, old in ((trial.weights, point.weights), (trial.pull, point.pull)):
            torch.where(problem.spread(gained), new, old, out=new)
        weights = problem.mm_step(trial.weights, trial.pull)
        damping = torch.where(gained, damping / 5, (damping * 10).clamp(1e-4, 10)).clamp(min=1e-12)
        # A weight that underflowed to 0 could never grow again.
        torch.maximum(weights, torch.mul(problem.inverse_mass, 1e-60, out=trial.pull), out=weights)
        self.restore({"weights": weights, "damping": damping})

    def _trial(self, rounds: int) -> Tensor:
        problem, (weights, pull, *_) = self.problem, self._point
        slack, diagonal = (empty(len(weights), device=weights.device) for _ in range(2))
        torch.sub(problem.mass, pull, out=slack).mul_(weights)
        torch.mul(weights, pull, out=diagonal).mul_(problem.spread(self.state["damping"]))
        diagonal.add_(torch.maximum(slack, problem.pseudo))
        change = relative_change(problem, self._point, slack.neg_().add_(problem.pseudo), diagonal, rounds)
        return change.add_(1).clamp_(min=0.05).mul_(weights)


def relative_change(problem: Problem, point: Point, gradient: Tensor, diagonal: Tensor, rounds: int) -> Tensor:
    """Solve (W H W + diagonal) x = gradient, where H is the curvature of the events and W holds the weights.

    `gradient` is overwritten.
    """
    weights = point.weights
    if problem.is_small:
        matrix = problem.dense_curvature(point) + torch.diag(diagonal)
        scale = torch.where(matrix.diagonal() > 0, matrix.diagonal().rsqrt(), 0.0)
        matrix = matrix * scale * scale[:, None] + torch.diag(1e-13 + (scale == 0).double())
        return torch.linalg.solve_ex(matrix, gradient * scale).result * scale
    change, direction, scaled, image = (empty(len(weights), device=weights.device) for _ in range(4))
    inverse = problem.curvature(point, None, empty(len(weights), device=weights.device))
    inverse.mul_(weights).mul_(weights).add_(diagonal).reciprocal_().nan_to_num_(posinf=0.0)
    change, residual = change.zero_(), gradient
    size = problem.dot(residual, torch.mul(residual, inverse, out=direction))
    for _ in range(rounds):
        problem.curvature(point, torch.mul(weights, direction, out=scaled), image)
        image.mul_(weights).addcmul_(diagonal, direction)
        length = problem.spread((size / problem.dot(direction, image)).nan_to_num(0.0, 0.0, 0.0))
        change.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
        before, size = size, problem.dot(residual, torch.mul(residual, inverse, out=scaled))
        direction.mul_(problem.spread((size / before).nan_to_num(0.0, 0.0, 0.0))).add_(scaled)
    return change


def choose_solver(problem: Problem, wanted: str, start: Tensor | None = None) -> MM:
    """`start` holds active weights that are thought to be near the optimum."""
    size = problem.vector.block_size
    return (MM if wanted == "mm" else Single if size == 1 else PairNewton if size == 2 else Newton)(problem, start)
