"""NumPy's interface to a tensor, so that the plan is written once and runs wherever its trace is.

Only what the plan uses is here. Results have the types that NumPy would give. Host operands are uploaded, and nothing
is downloaded unasked: a function that is missing raises a TypeError.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from torch import Tensor

_TORCH_TYPES = {np.dtype(name): getattr(torch, name) for name in ("bool", "int8", "int32", "int64", "float64")}
_NUMPY_TYPES = {theirs: ours for ours, theirs in _TORCH_TYPES.items()}
_RENAMED = {"equal": "eq", "invert": "bitwise_not", "left_shift": "bitwise_left_shift"}
_RENAMED |= {"right_shift": "bitwise_right_shift"}


class DeviceArray(NDArrayOperatorsMixin):
    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    @property
    def dtype(self) -> np.dtype[Any]:
        return _NUMPY_TYPES[self.tensor.dtype]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    def __len__(self) -> int:
        return len(self.tensor)

    def __bool__(self) -> bool:
        return bool(self.tensor)

    def __int__(self) -> int:
        return int(self.tensor)

    def __float__(self) -> float:
        return float(self.tensor)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("An array on a device cannot be used on the host. Make the other operand with like=.")

    def __getitem__(self, key: Any) -> "DeviceArray":
        return DeviceArray(self.tensor[key.tensor if isinstance(key, DeviceArray) else key])

    def __setitem__(self, key: Any, values: Any) -> None:
        self.tensor[key.tensor if isinstance(key, DeviceArray) else key] = self.beside(values, self.dtype)

    def beside(self, values: Any, dtype: Any = None) -> Tensor:
        """Anything as a tensor on this device."""
        if isinstance(values, DeviceArray):
            return values.tensor if dtype is None else values.tensor.to(_TORCH_TYPES[np.dtype(dtype)])
        host = np.array(values, dtype)
        if host.ndim:
            return torch.from_numpy(host).to(self.tensor.device)
        return self.tensor.new_full((), host.item(), dtype=_TORCH_TYPES[host.dtype])  # a copy would wait

    def astype(self, dtype: Any, copy: bool = True) -> "DeviceArray":
        return DeviceArray(self.tensor.to(_TORCH_TYPES[np.dtype(dtype)], copy=copy))

    def take(self, index: "DeviceArray") -> "DeviceArray":
        return DeviceArray(self.tensor.index_select(0, index.tensor))

    def sort(self) -> None:
        self.tensor = self.tensor.sort().values

    def tolist(self) -> Any:
        return self.tensor.tolist()

    def any(self) -> "DeviceArray":
        return DeviceArray(self.tensor.any())

    def all(self) -> "DeviceArray":
        return DeviceArray(self.tensor.all())

    def sum(self) -> "DeviceArray":
        return DeviceArray(self.tensor.sum())

    def max(self, initial: float) -> Any:
        return max(initial, self.tensor.max().item()) if len(self) else initial

    def min(self, initial: float) -> Any:
        return min(initial, self.tensor.min().item()) if len(self) else initial

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None) -> Any:
        if method == "at":
            target, index, values = operands
            how = {"add": "sum", "maximum": "amax"}[ufunc.__name__]
            target.tensor.scatter_reduce_(0, index.tensor.long(), self.beside(values, target.dtype), how)
            return None
        given = (_type_of(operand) for operand in operands)
        types = ufunc.resolve_dtypes((*given, None))
        function = getattr(torch, _RENAMED.get(ufunc.__name__, ufunc.__name__))
        result = function(*(self.beside(operand, dtype) for operand, dtype in zip(operands, types, strict=False)))
        if out is None:
            return DeviceArray(result)
        out[0].tensor.copy_(result)
        return out[0]

    def __array_function__(self, function: Callable[..., Any], _: Any, given: Any, named: dict[str, Any]) -> Any:
        if function.__name__ not in _FUNCTIONS:
            return NotImplemented
        return DeviceArray(_FUNCTIONS[function.__name__](self, *given, **named))


def _type_of(operand: Any) -> Any:
    """Python's numbers yield to an array's type, as in NumPy."""
    if type(operand) in (int, float):
        return type(operand)
    return operand.dtype if isinstance(operand, DeviceArray) else np.asarray(operand).dtype


def _promoted(like: DeviceArray, *operands: Any) -> list[Tensor]:
    dtype = np.result_type(*(one if type(one) in (int, float) else _type_of(one) for one in operands))
    return [like.beside(operand, dtype) for operand in operands]


def _full(like: DeviceArray, shape: Any, value: Any, dtype: Any = None, **_: Any) -> Tensor:
    kind = _TORCH_TYPES[np.array(value, dtype).dtype]
    return like.tensor.new_full(shape if isinstance(shape, tuple) else (shape,), value, dtype=kind)


def _searchsorted(like: DeviceArray, values: Any, wanted: Any, side: str = "left") -> Tensor:
    haystack, needles = (part.contiguous() for part in _promoted(like, values, wanted))
    return torch.searchsorted(haystack, needles, side=side)


def _bincount(like: DeviceArray, key: DeviceArray, weights: Any = None, minlength: int = 0) -> Tensor:
    """Keys must lie below `minlength`, so that nobody waits for their maximum."""
    values = _full(like, len(key), 1) if weights is None else like.beside(weights, float)
    return values.new_zeros(minlength).index_add_(0, key.tensor, values)


def _interp(like: DeviceArray, at: Any, grid: Any, heights: Any) -> Tensor:
    x, xs, ys = (like.beside(part, float).contiguous() for part in (at, grid, heights))
    x = x.clamp(xs[0], xs[-1])
    cell = torch.searchsorted(xs, x, side="right") - 1
    slopes = torch.cat([ys.diff() / xs.diff(), ys.new_zeros(1)])
    return slopes[cell] * (x - xs[cell]) + ys[cell]


def _concatenate(like: DeviceArray, parts: Sequence[Any]) -> Tensor:
    return torch.cat([part.reshape(-1) for part in _promoted(like, *parts)])


def _where(like: DeviceArray, flags: Any, one: Any, other: Any) -> Tensor:
    one, other = _promoted(like, one, other)
    return torch.where(like.beside(flags), one, other)


def _clip(like: DeviceArray, values: Any, low: Any, high: Any) -> Tensor:
    values, low, high = _promoted(like, values, low, high)
    return torch.minimum(torch.maximum(values, low), high)


_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "full": _full,
    "zeros": lambda like, shape, dtype=float, **_: _full(like, shape, 0, dtype),
    "ones": lambda like, shape, dtype=float, **_: _full(like, shape, 1, dtype or float),
    "zeros_like": lambda like, values: torch.zeros_like(values.tensor),
    "asarray": lambda like, values, dtype=None: like.beside(values, dtype),
    "arange": lambda like, stop, dtype=int: torch.arange(
        stop, dtype=_TORCH_TYPES[np.dtype(dtype)], device=like.tensor.device
    ),
    "where": _where,
    "flatnonzero": lambda like, flags: flags.tensor.nonzero()[:, 0],
    "count_nonzero": lambda like, flags: flags.tensor.count_nonzero(),
    "cumsum": lambda like, values: values.tensor.cumsum(0),
    "diff": lambda like, values: values.tensor.diff(),
    "sort": lambda like, values: values.tensor.sort().values,
    "argsort": lambda like, values, kind: values.tensor.argsort(stable=True),
    "repeat": lambda like, values, counts: values.tensor.repeat_interleave(
        counts.tensor if isinstance(counts, DeviceArray) else counts
    ),
    "tile": lambda like, values, times: values.tensor.repeat(times),
    "stack": lambda like, parts, axis: torch.stack(_promoted(like, *parts), axis),
    "append": lambda like, one, other: _concatenate(like, (one, other)),
    "concatenate": _concatenate,
    "searchsorted": _searchsorted,
    "bincount": _bincount,
    "interp": _interp,
    "clip": _clip,
}
