"""The linear recurrence behind every decayed sum, and the two integrals of an exponential."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled

LOWEST_EXPONENT = -300.0  # keeps products clear of denormals, which are slow, and positive masses above 0


def faded(elapsed: Tensor, decays: Tensor) -> Tensor:
    """exp(-ω Δ), shape (n, K)."""
    return (elapsed[:, None] * -decays).clamp_(min=LOWEST_EXPONENT).exp_()


def integrated(elapsed: Tensor, decays: Tensor) -> Tensor:
    """∫ exp(-ω t) dt over [0, Δ], shape (n, K), accurate however small ω Δ is."""
    return (elapsed[:, None] * -decays).clamp_(min=-50.0).expm1_() / -decays


def scan(factor: Tensor, arrivals: Tensor, reverse: bool = False) -> Tensor:
    """y[k] = arrivals[k] + factor[k] y[k-1], or its transpose y[k] = arrivals[k] + factor[k+1] y[k+1]; all (n, K)."""
    return _Scan.apply(factor, arrivals, reverse)


def previous(values: Tensor) -> Tensor:
    """Row k holds row k-1, and row 0 holds zeros."""
    return torch.cat([torch.zeros_like(values[:1]), values[:-1]])


class _Scan(torch.autograd.Function):
    """The backward pass is the transposed scan, so derivatives of every order follow."""

    @staticmethod
    def forward(ctx: Any, factor: Tensor, arrivals: Tensor, reverse: bool) -> Tensor:
        if factor.device.type == "cpu":
            operands = (operand.detach().contiguous().numpy() for operand in (factor, arrivals))
            result = torch.from_numpy(_sequential(*operands, reverse))
        elif reverse:
            result = _by_halving(previous(factor.flip(0)), arrivals.flip(0)).flip(0)
        else:
            result = _by_halving(factor, arrivals)
        ctx.reverse = reverse
        ctx.save_for_backward(factor, result)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None]:
        factor, result = ctx.saved_tensors
        adjoint = scan(factor, upstream, not ctx.reverse)
        return previous(adjoint) * result if ctx.reverse else adjoint * previous(result), adjoint, None


@compiled
def _sequential(factor: Array, arrivals: Array, reverse: bool) -> Array:
    rows, columns = arrivals.shape
    result = np.empty_like(arrivals)
    for step in range(rows):
        row = rows - 1 - step if reverse else step
        before = row + 1 if reverse else row - 1
        for column in range(columns):
            carried = factor[max(row, before), column] * result[before, column] if step else 0.0
            result[row, column] = arrivals[row, column] + (carried if abs(carried) > 1e-170 else 0.0)
    return result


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
