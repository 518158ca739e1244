"""A module with few parameters as the gradient loop's objective: Newton's method, on one large draw of points."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.gradient.curvature import information, slopes
from coevolve_torch.fitting.gradient.likelihood import learned_parameters
from coevolve_torch.fitting.gradient.loop import Course, Objective, State, descend
from coevolve_torch.fitting.settings import Settings, Step
from coevolve_torch.fitting.shards.workers import total, world
from coevolve_torch.models.intensities.batches import Batch
from coevolve_torch.models.intensities.intensity import Intensity, output
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device, on_host

MOST_PARAMETERS = 50  # each costs a backward pass in every step
_MAX_STEPS = 100
_ROUGHLY = 1.0  # nats left to gain, at which the logistic loss hands over to the likelihood
_EXACTLY = 1e-3  # and at which that stops: each parameter is then within a twentieth of its standard error
_LONGEST_STEP = 4.0  # the most that one step changes a log rate; a longer one can land in a flat and stay
_HALVINGS = 60
_FLAT = 1e-10  # a curvature below this, in a matrix with a unit diagonal, is rounding
_VALUES_AT_ONCE = 1 << 20  # rows times statistics, which then stay near the processor's cache


class Newton(Objective):
    """A round is a step, which is left in the gradients for plain descent to take. Workers each have some `rows`."""

    def __init__(
        self, module: Intensity, process: str, rows: Sequence[Batch], settings: Settings, is_logistic: bool
    ) -> None:
        self.module = module
        self.process = process
        self.rows = rows
        self.settings = settings
        self.is_logistic = is_logistic
        self.stage = f"{process}.{'logistic' if is_logistic else 'newton'}"
        self.parameters = learned_parameters(module)
        self.optimiser = torch.optim.SGD(self.parameters.values(), lr=1.0, foreach=False)
        self.gain = math.inf  # what the latest step expected
        self.step = 0

    def weights(self) -> State:
        return dict(self.parameters)

    def _parts(self) -> Iterator[Tensor]:
        """This worker's parts of the objective."""
        for batch in self.rows:
            yield -batch.logistic_loss(self.module) if self.is_logistic else batch.log_likelihood(self.module)
        penalty = self.module.penalty()
        if isinstance(penalty, Tensor) and world().leads:
            yield -penalty.double()

    @torch.no_grad()
    def _value(self) -> float:
        return float(total(torch.stack(list(self._parts())).sum()[None]))

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and minus the Hessian."""
        parameters = list(self.parameters.values())
        size = sum(values.numel() for values in parameters)
        sums = parameters[0].new_zeros(size + 1, size, dtype=torch.float64)
        for part in self._parts():
            if part.requires_grad:
                sums[0] += slopes(part, parameters)
                sums[1:] += information(part, parameters)
        found = on_host(total(sums))
        return found[0], (found[1:] + found[1:].T) / 2

    def steps(self, round: int) -> Iterator[None]:
        self.step = round
        gradient, curvature = self.derivatives()
        if np.isfinite(gradient).all() and np.isfinite(curvature).all():
            direction = _uphill(gradient, curvature)
            length = self._length(direction)
            self.gain = float(gradient @ direction) / 2 if length else 0.0
            direction *= length
        else:
            direction = gradient * np.nan  # which the next measure reports
        for parameter, part in self._by_parameter(direction):
            parameter.grad = -part
        yield

    def _by_parameter(self, vector: Array) -> Iterator[tuple[Tensor, Tensor]]:
        start = 0
        for parameter in self.parameters.values():
            part = on_device(vector[start : start + parameter.numel()], parameter.device)
            yield parameter, part.to(parameter.dtype).view_as(parameter)
            start += parameter.numel()

    @torch.no_grad()
    def _length(self, direction: Array) -> float:
        """How much of the step improves the objective without leaping; 0 if none does."""
        moves = [(parameter, parameter.clone(), part) for parameter, part in self._by_parameter(direction)]
        probe = self.rows[0].pairs
        before = output(self.module, probe)
        value = self._value()
        length = 1.0
        for _ in range(_HALVINGS):
            for parameter, start, part in moves:
                parameter.copy_(start + length * part)
            changes = (output(self.module, probe) - before).abs().nan_to_num(0.0)
            leaps = float(total((changes > _LONGEST_STEP).sum()[None].double())) > 0
            if not leaps and self._value() > value:
                break
            length /= 2
        else:
            length = 0.0
        for parameter, start, _ in moves:
            parameter.copy_(start)
        return length

    def measure(self, course: Course) -> float:
        value = self._value()
        if not self.is_logistic:
            self.settings.report(Step(self.process, "intensity", course.round, value, None))
        return value

    def has_converged(self) -> bool:
        return self.gain < (_ROUGHLY if self.is_logistic else _EXACTLY)

    def is_out_of_steps(self, course: Course) -> bool:
        return course.round >= (self.settings.max_steps or _MAX_STEPS)

    @property
    def numbers(self) -> list[float]:
        return [self.step, self.gain]

    @numbers.setter
    def numbers(self, values: list[float]) -> None:
        step, self.gain = values
        self.step = int(step)


def _spectrum(curvature: Array) -> tuple[Array, Array]:
    """The eigenvalues once each parameter has a curvature of 1, and the directions in the parameters' own units."""
    diagonal = np.abs(curvature.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    return values, vectors * scale[:, None]


def _uphill(gradient: Array, curvature: Array) -> Array:
    """Newton's step, with each curvature taken by its size, so that it leaves a saddle."""
    values, directions = _spectrum(curvature)
    return directions @ (directions.T @ gradient / np.maximum(np.abs(values), _FLAT))


def standard_errors(curvature: Array) -> Array:
    """Infinite for a parameter that the data does not identify."""
    if not np.isfinite(curvature).all():
        return np.full(len(curvature), np.inf)
    values, directions = _spectrum(curvature)
    is_flat = values < _FLAT
    variances = (directions[:, ~is_flat] ** 2 / values[~is_flat]).sum(1)
    flat_share = (directions[:, is_flat] ** 2).sum(1) / (directions**2).sum(1)
    return np.where(flat_share > math.sqrt(_FLAT), np.inf, np.sqrt(variances))


def climb(
    module: Intensity,
    process: str,
    examples: Batch,
    settings: Settings,
    checkpoint: Checkpoint,
    method: type[Newton] = Newton,
) -> tuple[str, int, Array]:
    """Fit the module in place. Returns why it stopped, its steps, and its parameters' standard errors."""
    step = _VALUES_AT_ONCE // max(examples.pairs.values.shape[1], 1)
    rows = [examples.take(slice(start, start + step)) for start in range(0, max(len(examples.is_event), 1), step)]
    rough = method(module, process, rows, settings, is_logistic=True)
    descend(rough, checkpoint)
    exact = method(module, process, rows, settings, is_logistic=False)
    reason = descend(exact, checkpoint)
    return reason, rough.step + exact.step, standard_errors(exact.derivatives()[1])
