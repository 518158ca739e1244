"""Solvers of the concave problem. A step works on all blocks at once, and never waits for the device."""

import torch
from torch import Tensor

from coevolve_torch.fitting.shards.deciding import as_the_leader_has
from coevolve_torch.fitting.shards.workers import total
from coevolve_torch.fitting.solvers.prior import TINY
from coevolve_torch.fitting.solvers.problem import Point, Problem
from coevolve_torch.fitting.solvers.sparse_matrix import times
from coevolve_torch.support.devices import empty
from coevolve_torch.support.indexing import take

_FIRST_MM_STEPS = 3  # they are cheap, and give each weight its order of magnitude before Newton's method starts
_COLD_DAMPING = 0.03  # far from the optimum a bold step is often thrown away
_WARM_DAMPING = 1e-3  # near it, damping only slows
_EASING = 5  # the damping is divided by this after a step that gained
_STIFFENING = 10  # and multiplied by this after one that lost, which wasted a pass
_DAMPING_AFTER_LOSS = (1e-4, 10)  # less would repeat the lost step, and more would hardly move
_LEAST_DAMPING = 1e-12  # keeps the system definite where two weights are interchangeable
_ROUNDING = 1e-14  # a relative loss below this is the sum's rounding, and no loss
_LEAST_EVENTS = 1e-60  # that a weight expects, as one that underflowed to 0 could never grow again
_LEAST_FACTOR = 0.05  # of a weight that one step leaves, which keeps it positive
_FIRST_ROUNDS = 4  # of conjugate gradients; an early direction need not be exact
_MORE_ROUNDS = 2  # with each step, as exactness starts to pay
_MOST_ROUNDS = 60  # beyond which a fresh step is the better use of a pass
_SPARE_ROUNDS = 2  # for rounding, beyond the one for each weight that exact arithmetic needs
_FIRST_SHARE = 0.03  # of an event, below which the first step's curvature leaves a weight out; less saves no step
_FINER_SHARES = 0.4  # with each step, so that the steps become Newton's own
_DENSE_SHARES = 0.03  # and further for a few weights, which each have a share in very many events
_RIDGE = 1e-13  # on a unit diagonal, so that the dense system is never singular


class MM:
    """The paper's minorise-maximise iteration, and the base of the other solvers.

    All that a checkpoint needs is in `state`. Off the CPU the headroom is read every `check_every` steps, as that
    waits for the device.
    """

    name = "mm"
    max_steps = 100_000
    check_every = 10

    def __init__(self, problem: Problem, start: Tensor | None = None) -> None:
        self.problem = problem
        self.restore(self.initial(start))

    def initial(self, start: Tensor | None) -> dict[str, Tensor]:
        """The first state, from active weights if any are known."""
        return {"weights": self.problem.start(start)}

    def restore(self, state: dict[str, Tensor]) -> None:
        """Move to this state."""
        self._point = self.problem.evaluate(state["weights"])
        self.state = state

    def step(self, number: int) -> None:
        self.restore({"weights": self.problem.mm_step(self._point.weights, self._point.pull)})

    def point(self) -> Point:
        return self._point

    def headroom(self) -> Tensor:
        """A bound on how far the objective is below its maximum, in nats."""
        return self.problem.headroom(self._point)


class Single(MM):
    """For blocks of one weight, which is its events over its mass."""

    name = "newton"
    max_steps = 100
    check_every = 1

    def initial(self, start: Tensor | None) -> dict[str, Tensor]:
        return {"weights": self.problem.spread(self.problem.events) * self.problem.inverse_mass}

    def restore(self, state: dict[str, Tensor]) -> None:
        super().restore(self.initial(None))


class PairNewton(MM):
    """For blocks of two weights.

    At the optimum a block's weights account for all its N events: w₁ = N p / b₁ and w₂ = N (1 - p) / b₂. In the share
    p, an event adds log|p + c| to the objective f, for a constant offset c. Newton's method runs on p (1 - p) f'(p),
    which has no pole at either end, inside a bracket that it bisects if a step would leave it.

    `slope` and `bend` are f' and f''. They and the state have the shape (blocks,).
    """

    name = "newton"
    max_steps = 100
    check_every = 2

    def __init__(self, problem: Problem, start: Tensor | None = None) -> None:
        self.is_first = problem.active(problem.vector.firsts())
        if problem.prior is None:
            self.first_pseudo = self.second_pseudo = problem.events.new_zeros(problem.blocks)
        else:
            self.first_pseudo = problem.by_block(problem.pseudo * self.is_first)
            self.second_pseudo = problem.by_block(problem.pseudo * ~self.is_first)
        first_alone = problem.inverse_mass * self.is_first
        second_alone = problem.inverse_mass * ~self.is_first
        self.offsets = []
        for shard, matrix in problem.passes():
            by_first = times(matrix, shard.count, first_alone)
            by_second = times(matrix, shard.count, second_alone)
            offsets = by_second.div_(by_first.sub_(by_second)).nan_to_num_(nan=torch.inf)
            self.offsets.append(problem.keep(offsets))
        super().__init__(problem, start)

    def initial(self, start: Tensor | None) -> dict[str, Tensor]:
        """The bracket is the whole interval, or just one end if the optimum lies there."""
        problem = self.problem
        slope_at_zero, slope_at_one = self._slopes_at_ends()
        best_at_zero = (slope_at_zero <= 0) & (self.first_pseudo == 0)
        best_at_one = (slope_at_one >= 0) & (self.second_pseudo == 0)
        low = (best_at_one & ~best_at_zero).double()
        high = (~best_at_zero).double()
        share = (low + high) / 2
        if start is not None:
            expected = start * problem.mass
            known = problem.by_block(expected * self.is_first) / problem.by_block(expected)
            share = torch.where((known > low) & (known < high), known, share)
        return {"share": share, "low": low, "high": high}

    def _slopes_at_ends(self) -> Tensor:
        """The events' part of f'(0) and f'(1), shape (2, blocks)."""
        problem = self.problem
        slopes = self.first_pseudo.new_zeros(2, problem.blocks)
        for shard, offsets in zip(problem.shards, self.offsets, strict=True):
            offsets = offsets.to(problem.device)
            slopes[0] += problem.by_row_block(offsets.reciprocal(), shard.block_of_row)
            slopes[1] -= problem.by_row_block((-1 - offsets).reciprocal_(), shard.block_of_row)
        return total(slopes)

    def restore(self, state: dict[str, Tensor]) -> None:
        problem = self.problem
        share = state["share"]
        derivatives = share.new_zeros(2, problem.blocks)
        for shard, offsets in zip(problem.shards, self.offsets, strict=True):
            block = shard.block_of_row.to(problem.device)
            share_of_row = share if problem.blocks == 1 else share.index_select(0, block)
            slope = (share_of_row + offsets.to(problem.device)).reciprocal_()
            derivatives[0] += problem.by_row_block(slope, block)
            derivatives[1] -= problem.by_row_block(slope.square_(), block)
        self.slope, self.bend = total(derivatives)
        self.state = state
        if problem.prior is not None:
            for pseudo, distance in ((self.first_pseudo, share), (self.second_pseudo, share - 1)):
                pole = torch.where(pseudo > 0, 1 / distance, 0.0)
                self.slope = self.slope + pseudo * pole
                self.bend = self.bend - pseudo * pole.square()

    def step(self, number: int) -> None:
        share = self.state["share"]
        rising = self.slope > 0
        low = torch.where(rising, share, self.state["low"])
        high = torch.where(rising, self.state["high"], share)
        width = share * (1 - share)
        trial = share - width * self.slope / ((1 - 2 * share) * self.slope + width * self.bend)
        plain_newton = share - self.slope / self.bend
        trial = torch.where((trial >= low) & (trial <= high), trial, plain_newton)
        inside = (trial >= low) & (trial <= high) & (trial > 0) & (trial < 1)
        self.restore({"share": torch.where(inside, trial, (low + high) / 2), "low": low, "high": high})

    def point(self) -> Point:
        problem = self.problem
        share = problem.spread(self.state["share"])
        weights = torch.where(self.is_first, share, 1 - share) * problem.spread(problem.events) * problem.inverse_mass
        return problem.evaluate(weights)

    def headroom(self) -> Tensor:
        """The problem's own bound, which here follows from the slope."""
        share = self.state["share"]
        events = self.problem.events
        excess = torch.maximum((1 - share) * self.slope, -share * self.slope).clamp(min=0)
        return (events * (excess / events.clamp(min=TINY)).log1p()).sum()


class Newton(MM):
    """For blocks of any size: a damped Newton step in relative changes of the weights, then an MM step.

    Scaling by the weights keeps them positive, as in an interior-point method. Each block solves for its direction by
    conjugate gradients, and keeps the step only if it gains; if not, its damping rises.
    """

    name = "newton"
    max_steps = 300
    check_every = 2

    def initial(self, start: Tensor | None) -> dict[str, Tensor]:
        problem = self.problem
        weights = problem.start(start)
        mm_steps = 1 if start is not None and problem.is_small else _FIRST_MM_STEPS
        for _ in range(mm_steps):
            weights = problem.mm_step(weights, problem.evaluate(weights).pull)
        damping = _COLD_DAMPING if start is None else _WARM_DAMPING
        return {"weights": weights, "damping": weights.new_full((problem.blocks,), damping)}

    def step(self, number: int) -> None:
        problem = self.problem
        point = self._point
        rounds = min(_FIRST_ROUNDS + _MORE_ROUNDS * number, _MOST_ROUNDS, problem.vector.block_size + _SPARE_ROUNDS)
        least_share = problem.firmness * _FIRST_SHARE * _FINER_SHARES**number
        trial = problem.evaluate(self._trial_weights(rounds, least_share))
        before = problem.objective(point)
        gained = problem.objective(trial) >= before - _ROUNDING * before.abs()
        gained = as_the_leader_has(gained.double()) > 0
        eased = self.state["damping"] / _EASING
        stiffened = (self.state["damping"] * _STIFFENING).clamp(*_DAMPING_AFTER_LOSS)
        damping = torch.where(gained, eased, stiffened).clamp(min=_LEAST_DAMPING)
        if problem.is_small and problem.firmness and gained:  # an MM step would cost a long pass, and add nothing
            self._point = trial
            self.state = {"weights": trial.weights, "damping": damping}
            return

        torch.where(problem.spread(gained), trial.weights, point.weights, out=trial.weights)
        torch.where(problem.spread(gained), trial.pull, point.pull, out=trial.pull)

        weights = problem.mm_step(trial.weights, trial.pull)
        least = torch.mul(problem.inverse_mass, _LEAST_EVENTS, out=trial.pull)
        torch.maximum(weights, least, out=weights)
        self.restore({"weights": weights, "damping": damping})

    def _trial_weights(self, rounds: int, least_share: float) -> Tensor:
        problem = self.problem
        weights = self._point.weights
        pull = self._point.pull
        slack = torch.sub(problem.mass, pull, out=_room_like(weights)).mul_(weights)
        diagonal = torch.mul(weights, pull, out=_room_like(weights)).mul_(problem.spread(self.state["damping"]))
        diagonal.add_(torch.maximum(slack, problem.pseudo))
        gradient = slack.neg_().add_(problem.pseudo)
        change = relative_change(problem, self._point, gradient, diagonal, rounds, least_share)
        return change.add_(1).clamp_(min=_LEAST_FACTOR).mul_(weights)


def _room_like(weights: Tensor) -> Tensor:
    return empty(len(weights), device=weights.device)


def relative_change(
    problem: Problem, point: Point, gradient: Tensor, diagonal: Tensor, rounds: int, least_share: float = 0.0
) -> Tensor:
    """Solve (W H W + diagonal) x = gradient, where H is the curvature of the events and W holds the weights.

    All three have the shape (active,). `gradient` is overwritten. H may leave out a weight's shares of events that are
    below `least_share`, as most are. That changes the way to the optimum, and neither the optimum nor its certificate.
    """
    if problem.is_small:
        curvature = problem.dense_curvature(point, least_share * _DENSE_SHARES)
        return as_the_leader_has(_solve_dense(curvature + torch.diag(diagonal), gradient))
    if not least_share:
        return _conjugate_gradients(problem, point, gradient, diagonal, rounds)
    core = problem.core(point, least_share)
    own_gradient = take(gradient, core.kept)
    of_core = _conjugate_gradients(core.problem, core.point, own_gradient, take(diagonal, core.kept), rounds)
    return gradient.div_(diagonal).nan_to_num_(0.0, 0.0, 0.0).index_copy_(0, core.kept.long(), of_core)


def _solve_dense(matrix: Tensor, gradient: Tensor) -> Tensor:
    """Scaled to a unit diagonal. A weight with no curvature stays where it is."""
    scale = torch.where(matrix.diagonal() > 0, matrix.diagonal().rsqrt(), 0.0)
    scaled = matrix * scale * scale[:, None] + torch.diag(_RIDGE + (scale == 0).double())
    return torch.linalg.solve_ex(scaled, gradient * scale).result * scale


def _conjugate_gradients(problem: Problem, point: Point, residual: Tensor, diagonal: Tensor, rounds: int) -> Tensor:
    """In each block apart, preconditioned by the system's diagonal."""
    weights = point.weights
    change = _room_like(weights).zero_()
    direction = _room_like(weights)
    scratch = _room_like(weights)
    image = _room_like(weights)  # of the direction, under the system's matrix
    preconditioner = problem.curvature(point, None, _room_like(weights))
    preconditioner.mul_(weights).mul_(weights).add_(diagonal).reciprocal_().nan_to_num_(posinf=0.0)

    def ratio(above: Tensor, below: Tensor) -> Tensor:
        """For each weight; 0 in a block that is solved already."""
        return problem.spread((above / below).nan_to_num(0.0, 0.0, 0.0))

    norm = problem.dot(residual, torch.mul(residual, preconditioner, out=direction))
    for _ in range(rounds):
        problem.curvature(point, torch.mul(weights, direction, out=scratch), image)
        image.mul_(weights).addcmul_(diagonal, direction)
        length = ratio(norm, problem.dot(direction, image))
        change.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
        preconditioned = torch.mul(residual, preconditioner, out=scratch)
        norm_before = norm
        norm = problem.dot(residual, preconditioned)
        direction.mul_(ratio(norm, norm_before)).add_(preconditioned)
    return change


def choose_solver(problem: Problem, wanted: str, start: Tensor | None = None) -> MM:
    """`start` holds active weights that are thought to be near the optimum."""
    if wanted == "mm":
        return MM(problem, start)
    if problem.vector.block_size == 1:
        return Single(problem, start)
    if problem.vector.block_size == 2:
        return PairNewton(problem, start)
    return Newton(problem, start)
