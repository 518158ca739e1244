"""The linear recurrence behind every decayed sum, and the two integrals of an exponential."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import kernel, unrolled
from coevolve_torch.support.devices import empty

LOWEST_EXPONENT = -300.0  # keeps products clear of denormals, which are slow, and positive masses above 0
_SATURATED = -50.0  # an exponent below which expm1 is -1 to every digit
_NEGLIGIBLE = 1e-170  # a carried sum that is dropped before it becomes a denormal


def exponents(elapsed: Tensor, decays: Tensor) -> Tensor:
    """-ω Δ, shape (n, K)."""
    if torch.is_grad_enabled() and (decays.requires_grad or elapsed.requires_grad):
        return elapsed[:, None] * -decays
    return torch.mul(elapsed[:, None], -decays, out=empty(len(elapsed), len(decays), device=decays.device))


def faded(elapsed: Tensor, decays: Tensor) -> Tensor:
    """exp(-ω Δ), shape (n, K)."""
    return exponents(elapsed, decays).clamp_(min=LOWEST_EXPONENT).exp_()


def integrated(elapsed: Tensor, decays: Tensor) -> Tensor:
    """∫ exp(-ω t) dt over [0, Δ], shape (n, K), accurate however small ω Δ is."""
    lost = exponents(elapsed, decays).clamp_(min=_SATURATED).expm1_()
    return lost / -decays if lost.requires_grad else lost.div_(-decays)


def product(fresh: Tensor, other: Tensor) -> Tensor:
    """In the memory of `fresh`, which nobody else may hold, unless a gradient needs it."""
    return fresh * other if fresh.requires_grad or other.requires_grad else fresh.mul_(other)


def scan(
    factor: Tensor | None, arrivals: Tensor | None, reverse: bool = False, continues: Tensor | None = None
) -> Tensor:
    """y[k] = arrivals[k] + factor[k] y[k-1], or its transpose y[k] = arrivals[k] + factor[k+1] y[k+1]; all (n, K).

    One of the two may be None, for ones. The factor counts as 0 in the rows where `continues` (n,) is false.
    """
    return _Scan.apply(factor, arrivals, reverse, continues, False)


def levels(factor: Tensor, continues: Tensor) -> Tensor:
    """`scan` with arrivals of 1. The result takes the memory of `factor`, unless a gradient needs that."""
    return _Scan.apply(factor, None, False, continues, not factor.requires_grad)


def tail_sums(values: Tensor, continues: Tensor) -> Tensor:
    """Each row plus the rest of its run. The result takes the memory of `values`, unless a gradient needs that."""
    return _Scan.apply(None, values, True, continues, not values.requires_grad)


def previous(values: Tensor) -> Tensor:
    """Row k holds row k-1, and row 0 holds zeros."""
    return torch.cat([torch.zeros_like(values[:1]), values[:-1]])


class _Scan(torch.autograd.Function):
    """The backward pass is the transposed scan, so derivatives of every order follow."""

    @staticmethod
    def forward(ctx: Any, factor: Any, arrivals: Any, reverse: bool, continues: Any, in_place: bool) -> Tensor:
        given = factor if arrivals is None else arrivals
        if given.device.type == "cpu":
            result = _on_the_cpu(factor, arrivals, reverse, continues, in_place)
        else:
            kept = given.new_ones(len(given), 1) if factor is None else factor
            if continues is not None:
                kept = kept * continues[:, None]
            added = torch.ones_like(given) if arrivals is None else arrivals
            if reverse:
                backwards = _by_halving(previous(kept.flip(0)), added.flip(0))
                result = backwards.flip(0)
            else:
                result = _by_halving(kept, added)
        ctx.reverse = reverse
        ctx.save_for_backward(factor, None if factor is None else result, continues)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        factor, result, continues = ctx.saved_tensors
        adjoint = scan(factor, upstream, not ctx.reverse, continues)
        slope = None
        if ctx.needs_input_grad[0]:
            slope = previous(adjoint) * result if ctx.reverse else adjoint * previous(result)
            if continues is not None:
                slope = slope * continues[:, None]
        return slope, adjoint if ctx.needs_input_grad[1] else None, None, None, None


def _on_the_cpu(
    factor: Tensor | None, arrivals: Tensor | None, reverse: bool, continues: Tensor | None, in_place: bool
) -> Tensor:
    factors = _operand(factor)
    added = _operand(arrivals)
    given = factors if arrivals is None else added
    flags = np.ones(len(given), bool) if continues is None else continues.numpy()
    result = given if in_place else np.empty(given.shape)
    _sequential(factors, added, flags, reverse, result, unrolled(result))
    return torch.from_numpy(result)


def _operand(values: Tensor | None) -> Array:
    return np.empty((0, 0)) if values is None else values.detach().contiguous().numpy()


@kernel
def _sequential(
    factor: Array, arrivals: Array, continues: Array, reverse: bool, result: Array, width: tuple[int, ...]
) -> None:
    """An empty operand stands for ones."""
    rows = len(result)
    columns = len(width) or result.shape[1]
    for step in range(rows):
        row = np.uint64(rows - 1 - step if reverse else step)
        before = np.uint64(max(min(rows - step if reverse else step - 1, rows - 1), 0))
        link = max(row, before)
        kept = np.float64(continues[link]) if step else 0.0
        for column in range(columns):
            carried = kept * (factor[link, column] if len(factor) else 1.0) * (result[before, column] if step else 0.0)
            added = arrivals[row, column] if len(arrivals) else 1.0
            result[row, column] = added + (carried if abs(carried) > _NEGLIGIBLE else 0.0)


def _by_halving(factor: Tensor, arrivals: Tensor) -> Tensor:
    """Work-efficient parallel form: solve for the odd rows at half the size, then fill in the even ones."""
    rows = len(arrivals)
    result = arrivals.clone()
    if rows > 1:
        evens = slice(0, rows - 1, 2)
        odd = _by_halving(factor[1::2] * factor[evens], arrivals[1::2] + factor[1::2] * arrivals[evens])
        result[1::2] = odd
        result[2::2] = arrivals[2::2] + factor[2::2] * odd[: (rows - 1) // 2]
    return result
