"""The gradient loop: rounds of steps, a measure after each, the best weights kept, and all of it in the checkpoint."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.support.tensor_files import named, within

State = dict[str, Tensor]


@dataclass
class Course:
    """How far a descent has come. `is_measured` says whether the latest round's weights have been judged."""

    round: int = 0
    best_round: int = 0
    best_score: float = -math.inf
    is_measured: bool = False


class Objective:
    """What the loop improves. A subclass sets the attributes, and writes the first four methods.

    A descent must be the same whether or not it was stopped and resumed. So each round seeds what is random in it,
    and whatever else changes from round to round is in `weights`, the optimiser or `numbers`.
    """

    stage: str  # its name in the checkpoint
    optimiser: torch.optim.Optimizer
    patience: float = math.inf  # rounds without a better score, after which the loop stops
    measures_start: bool = True  # whether the weights that it starts from could be the best

    def weights(self) -> State:
        """The live tensors that the steps change."""
        raise NotImplementedError

    def steps(self, round: int) -> Iterator[None]:
        """For each step of a round: leave its gradient in the parameters, and yield for the optimiser to take it."""
        raise NotImplementedError

    def measure(self, course: Course) -> float:
        """Report on the present weights, and return the score by which the best are picked."""
        raise NotImplementedError

    def is_out_of_steps(self, course: Course) -> bool:
        raise NotImplementedError

    def has_converged(self) -> bool:
        return False

    def on_not_finite(self) -> None:
        """Called with the weights that gave such a score, before the best ones replace them."""

    @property
    def numbers(self) -> list[float]:
        return []

    @numbers.setter
    def numbers(self, values: list[float]) -> None:
        pass

    def earlier_state(self, checkpoint: Checkpoint) -> State:
        """Its state in a checkpoint of an earlier release, in today's layout."""
        return {}


def descend(objective: Objective, checkpoint: Checkpoint) -> str:
    """Leaves the best weights in place, and returns why it stopped."""
    course = Course(is_measured=not objective.measures_start)
    best = _copied(objective.weights())
    saved = checkpoint.get(objective.stage, "cpu") or objective.earlier_state(checkpoint)
    if saved:
        course, best = _restore(objective, saved)
    while True:
        if not course.is_measured:
            score = objective.measure(course)
            if not math.isfinite(score):
                objective.on_not_finite()
                reason: str | None = "not_finite"
                break
            if score > course.best_score:
                course.best_round = course.round
                course.best_score = score
                best = _copied(objective.weights())
            course.is_measured = True
            if checkpoint.path is not None:
                checkpoint.put(objective.stage, _state(objective, course, best))
        reason = _stop_reason(objective, course)
        if reason is not None:
            break
        course.round += 1
        course.is_measured = False
        take_steps(objective, course.round)
    _load(objective, best)
    objective.optimiser.zero_grad()
    assert reason is not None
    return reason


def take_steps(objective: Objective, round: int) -> None:
    objective.optimiser.zero_grad()
    for _ in objective.steps(round):
        objective.optimiser.step()
        objective.optimiser.zero_grad()


def _stop_reason(objective: Objective, course: Course) -> str | None:
    if objective.has_converged():
        return "converged"
    if course.round - course.best_round >= objective.patience:
        return "validation"
    return "max_steps" if objective.is_out_of_steps(course) else None


@contextmanager
def seeded(device: torch.device, *seeds: int) -> Iterator[np.random.Generator]:
    """The user's own random state is left as it was."""
    random = np.random.default_rng(seeds)
    with torch.random.fork_rng([device] if device.type == "cuda" else [], device_type="cuda"):
        seed = int(random.integers(1 << 62))
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield random


def packed(course: Course, numbers: list[float]) -> State:
    return {"numbers": torch.tensor([*astuple(course), *numbers], dtype=torch.float64)}


def _state(objective: Objective, course: Course, best: State) -> State:
    state = packed(course, objective.numbers) | named("now", _copied(objective.weights())) | named("best", best)
    for number, moments in objective.optimiser.state_dict()["state"].items():
        state |= named(f"moments/{number}", _copied(moments))
    return state


def _restore(objective: Objective, state: State) -> tuple[Course, State]:
    round, best_round, best_score, is_measured, *numbers = state["numbers"].tolist()
    objective.numbers = numbers
    _load(objective, within(state, "now"))
    fresh = objective.optimiser.state_dict()
    parameters = [number for group in fresh["param_groups"] for number in group["params"]]
    moments = {number: _copied(within(state, f"moments/{number}")) for number in parameters}
    objective.optimiser.load_state_dict(
        fresh | {"state": {number: found for number, found in moments.items() if found}}
    )
    return Course(int(round), int(best_round), best_score, bool(is_measured)), within(state, "best")


def _copied(state: State) -> State:
    return {name: values.detach().clone() for name, values in state.items()}


@torch.no_grad()
def _load(objective: Objective, state: State) -> None:
    for name, values in objective.weights().items():
        values.copy_(state[name])
