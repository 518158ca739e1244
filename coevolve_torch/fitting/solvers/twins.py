"""Twins: terms of one process that learn their kernels on one signal. If they start equal, they stay so."""

from itertools import combinations

import torch

from coevolve_torch.models.additive.model import Model
from coevolve_torch.signals.fading.kernels import Exponential, is_learned, spread

_ALIKE = 1e-3  # relative: twins that started equal differ by rounding alone


def twins_of(model: Model, process: str) -> list[list[str]]:
    """The names of the terms in each group."""
    groups: dict[tuple[str, tuple[int, ...]], list[str]] = {}
    for term in model.terms_of(process):
        kernel = model.kernel_of(term)
        if kernel is not None and is_learned(kernel):
            groups.setdefault((term.heard_by, term.kinds), []).append(term.name)
    return [names for names in groups.values() if len(names) > 1]


@torch.no_grad()
def are_apart(model: Model, names: list[str]) -> bool:
    """Whether no two of these terms have the same decays."""
    kernels = [model.kernel_of(model.term_named(name)) for name in names]
    decays = [kernel.components()[0].double().cpu() for kernel in kernels if kernel is not None]
    return not any(
        one.shape == other.shape and torch.allclose(one, other, rtol=_ALIKE, atol=0)
        for one, other in combinations(decays, 2)
    )


def start_apart(model: Model) -> None:
    """Spread the twins of a blank model around their common start. A user's own kernel stays where she put it."""
    for process in model.processes:
        for names in twins_of(model, process):
            for name, factor in zip(names, spread(1.0, len(names)), strict=True):
                term = model.term_named(name)
                kernel = model.kernel_of(term)
                if isinstance(term.kernel, str) and isinstance(kernel, Exponential):
                    kernel.start_at(factor * float(kernel.anchor.log().mean().exp()))
