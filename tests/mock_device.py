"""A CPU-backed device that refuses to mix with host tensors and counts host syncs."""

import collections
import functools
import time

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("mock")
aten, DEVICE, CPU = torch.ops.aten, torch.device("mock", 0), torch.device("cpu")
syncs = collections.Counter()
dispatched = collections.Counter()  # every operation that has run on the device
seconds = collections.Counter()  # in those operations ("device"), in others ("host"), and in this file ("mock")
SYNC = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten._unique2,
    aten.unique_consecutive,
    aten.unique_dim,
    aten.masked_select,
    aten.bincount,
    aten.equal,
}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Mock(torch.Tensor):
    @staticmethod
    def __new__(cls, t):
        self = torch.Tensor._make_wrapper_subclass(
            cls, t.shape, strides=t.stride(), storage_offset=t.storage_offset(), dtype=t.dtype, device=DEVICE
        )
        self.host = t
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __repr__(self):
        return f"Mock({self.host})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


def run(func, args, kwargs):
    began, before = time.perf_counter(), seconds.total()
    try:
        return _run(func, args, kwargs)
    finally:
        seconds["mock"] += time.perf_counter() - began - (seconds.total() - before)


def _timed(where, func, args, kwargs):
    began = time.perf_counter()
    try:
        return func(*args, **kwargs)
    finally:
        seconds[where] += time.perf_counter() - began


def _mapped(kind, change, value):
    """Torch's own tree_map takes most of a small fit's time."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)([_mapped(kind, change, item) for item in value])
    return change(value) if isinstance(value, kind) else value


@functools.cache
def _aliases(func):
    return any(part.alias_info for part in (*func._schema.arguments, *func._schema.returns))


def _run(func, args, kwargs):
    op = func.overloadpacket
    given = [*args, *kwargs.values()]
    _mapped(torch.Tensor, (tensors := []).append, given)
    on_device = any(isinstance(t, Mock) for t in tensors)
    target = kwargs.get("device")
    to_device = on_device if target is None else target.type == "mock"
    if not (on_device or to_device):
        return _timed("host", func, args, kwargs)
    if op is aten.copy_:
        to_device = isinstance(args[0], Mock)
    elif on_device:  # like CUDA, allow 0-d host scalars and host indices
        checked = [args[0], *args[2:3]] if op in INDEXING else tensors
        if any(not isinstance(t, Mock) and t.dim() for t in checked):
            raise RuntimeError(f"{func}: tensors on both mock and cpu")
    if (
        op in SYNC
        or not to_device
        or (func is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None)
        or (op in INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1]))
    ):
        syncs[op.__name__] += 1
    hosted = _mapped(Mock, lambda t: t.host, given)
    a, k = hosted[: len(args)], dict(zip(kwargs, hosted[len(args) :], strict=True))
    if target is not None:
        k = {**k, "device": CPU}
    dispatched[func.name()] += 1
    out = _timed("device", func, a, k)
    if not to_device:
        return out
    out = _mapped(torch.Tensor, Mock, out)
    return out if out is None or not _aliases(func) else return_and_correct_aliasing(func, args, kwargs, out)


class MockMode(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


# torch.tensor(data, device=...) bypasses dispatch modes; give it two real kernels.
_lib = torch.library.Library("aten", "IMPL")
_lib.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: Mock(torch.empty_strided(size, stride, dtype=dtype)),
    "PrivateUse1",
)


def _copy_from(src, dst, non_blocking=False):
    getattr(dst, "host", dst).copy_(getattr(src, "host", src))
    return dst


_lib.impl("_copy_from", _copy_from, "PrivateUse1")
