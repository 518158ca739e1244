"""First and second derivatives in a few parameters, which are taken end to end as one vector."""

from collections.abc import Sequence

import torch
from torch import Tensor


def information(likelihood: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """Minus the Hessian. Each of its rows costs a backward pass."""
    gradient = slopes(likelihood, parameters, differentiable=True)
    return -torch.stack([slopes(entry, parameters) for entry in gradient]).double()


def slopes(value: Tensor, parameters: Sequence[Tensor], differentiable: bool = False) -> Tensor:
    """The gradient. The graph is kept."""
    found = torch.autograd.grad(
        value, parameters, retain_graph=True, create_graph=differentiable, materialize_grads=True
    )
    return torch.cat([part.reshape(-1) for part in found])
