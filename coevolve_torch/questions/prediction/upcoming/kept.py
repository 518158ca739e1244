"""The plan that `predict` keeps for a model and a trace, and with it all that it has worked out from the two."""

import copy
import weakref
from collections.abc import Hashable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.models.held import hold
from coevolve_torch.models.interface import EventModel
from coevolve_torch.models.posts.choice import PostChoice
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import kernel
from coevolve_torch.support.indexing import on_the_cpu, plan_setting
from coevolve_torch.support.threads import in_torchs_threads
from coevolve_torch.trace.trace import Trace

_PLAIN = (bool, int, float, str, Fraction, PostChoice, type(None))
_OF_TORCH = frozenset(vars(torch.nn.Module())) - {"training"}  # the attributes that every module has
_STRIDE = 2_654_435_762  # even, so that each place of a checksum has an odd factor and no bit of a word is lost


class _Kept(NamedTuple):
    trace: "weakref.ref[Trace]"
    state: list[Any]
    plan: Plan


_kept: "weakref.WeakKeyDictionary[EventModel, _Kept]" = weakref.WeakKeyDictionary()


def kept_plan(model: EventModel, trace: Trace) -> Plan:
    """A plan on which the model is held. It lasts until the model changes, meets another trace, or either is freed."""
    state = _state_of(model)
    kept = _kept.get(model)
    if kept is not None and kept.trace() is trace and kept.state == state:
        return kept.plan
    del kept
    _kept.pop(model, None)
    plan = model.plan(copy.copy(trace))  # which shares the columns, and does not keep the user's trace alive
    hold(model, plan)
    _kept[model] = _Kept(_watched(trace, weakref.ref(model)), state, plan)
    return plan


def _watched(trace: Trace, owner: "weakref.ref[EventModel]") -> "weakref.ref[Trace]":
    def forget(_: object) -> None:
        model = owner()
        if model is not None:
            _kept.pop(model, None)

    return weakref.ref(trace, forget)


def _state_of(model: EventModel) -> list[Any]:
    """What differs once the model does. Torch's own count of changes misses those made through `.data` or NumPy."""
    tensors = [*model.parameters(), *model.buffers()]
    state: list[Any] = [plan_setting()]
    for module in model.modules():
        state.append(id(module))
        for name, value in vars(module).items():
            if name not in _OF_TORCH:
                state.append((name, _described(value, tensors)))
    state += [(tensor.shape, tensor.dtype, tensor.device) for tensor in tensors]
    return state + in_torchs_threads(_checksum, tensors)


def _described(value: Any, tensors: list[Tensor]) -> Hashable:
    """A module's attribute, as something to compare. Its tensors are added to the list."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, Tensor):
        tensors.append(value)
    elif isinstance(value, np.ndarray):
        return hash(value.tobytes())
    elif isinstance(value, dict):
        return _described(list(value.items()), tensors)
    elif isinstance(value, list | tuple):
        return tuple(_described(part, tensors) for part in value)
    return id(value)


def _checksum(tensor: Tensor) -> int:
    values = (tensor.to_dense() if tensor.is_sparse else tensor).detach().contiguous().view(-1)
    whole = {8: torch.int64, 4: torch.int32, 2: torch.int16}.get(values.element_size(), torch.uint8)
    return int(_weighted_sum(values.view(whole)))


@kernel
def _weighted_sum_compiled(words: Array) -> int:
    total = np.int64(0)
    for place in range(len(words)):
        word = np.int64(words[place])
        total += (word ^ (word >> 32)) * (place * _STRIDE + 1)
    return int(total)


@on_the_cpu(_weighted_sum_compiled)
def _weighted_sum(words: Tensor) -> Tensor:
    """It wraps around. A float's exponent is folded onto its low bits, since a product only carries upwards."""
    words = words.long()
    return ((words ^ (words >> 32)) * (torch.arange(len(words), device=words.device) * _STRIDE + 1)).sum()
