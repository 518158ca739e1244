"""Segment sums: torch-scatter where it is installed, and native torch otherwise."""

import importlib
import os
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import kernel, unrolled
from coevolve_torch.support.errors import CoevolveError, check_choice


def backend() -> str:
    """The backend in use. The environment variable COEVOLVE_SEGMENTS can force native or torch_scatter."""
    wanted = os.environ.get("COEVOLVE_SEGMENTS", "auto")
    check_choice("COEVOLVE_SEGMENTS", wanted, ("auto", "native", "torch_scatter"))
    if wanted != "native" and _torch_scatter() is not None:
        return "torch_scatter"
    if wanted == "torch_scatter":
        raise CoevolveError("torch-scatter is not installed for this torch. Build it with scripts/install-scatter.")
    return "native"


@cache
def _torch_scatter() -> Any:
    """The module, or None."""
    try:
        return importlib.import_module("torch_scatter")
    except (ImportError, OSError, RuntimeError):  # absent, or built for another torch
        return None


def segment_sum(values: Tensor, segment: Tensor, size: int) -> Tensor:
    """Add rows of `values` (n, ...) by `segment` (n,), in any order; shape (size, ...)."""
    if values.device.type == "cpu":
        return _SegmentSum.apply(values, segment, size, False)
    return values.new_zeros((size, *values.shape[1:])).index_add(0, segment, values)


def gather(values: Tensor, index: Tensor) -> Tensor:
    """Rows of `values` by number."""
    if values.dim() == 2 and values.shape[1] == 1:  # torch's one-dimensional path is several times faster
        return values[:, 0].index_select(0, index)[:, None]
    return values.index_select(0, index)


def gathered_sum(values: Tensor, index: Tensor, segment: Tensor, size: int) -> Tensor:
    """`segment_sum` of a `gather` of `values` (n, K), which on the CPU is never held."""
    if values.device.type == "cpu":
        return _GatheredSum.apply(values, index, segment, size)
    return segment_sum(gather(values, index), segment, size)


def sorted_segment_sum(values: Tensor, segment: Tensor, size: int) -> Tensor:
    """`segment_sum` for segments in ascending order."""
    if len(values) and values.device.type in ("cpu", "cuda") and backend() == "torch_scatter":
        return _SegmentSum.apply(values, segment, size, True)
    return segment_sum(values, segment, size)


class _SegmentSum(torch.autograd.Function):
    """torch-scatter's own backward cannot be differentiated again, and silently gives 0; a native gather can."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, segment: Tensor, size: int, scatter: bool) -> Tensor:
        ctx.save_for_backward(segment)
        if scatter:
            offsets = torch._convert_indices_from_coo_to_csr(segment, size)  # noqa: SLF001
            return _torch_scatter().segment_csr(values, offsets, reduce="sum")
        # On the CPU, a plain loop is several times faster than index_add.
        row_shape = values.shape[1:]
        rows = values.detach().reshape(len(values), row_shape.numel()).contiguous().numpy()
        sums = np.zeros((size, *row_shape), rows.dtype)  # which gets huge pages
        _add_rows(rows, unrolled(rows), segment.contiguous().numpy(), sums.reshape(size, row_shape.numel()))
        return torch.from_numpy(sums)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        return gather(upstream, ctx.saved_tensors[0]), None, None, None


@kernel
def _add_rows(rows: Array, width: tuple[int, ...], segment: Array, sums: Array) -> None:
    for row in range(len(rows)):
        for column in range(len(width) or rows.shape[1]):
            sums[np.uint64(segment[row]), column] += rows[row, column]


class _GatheredSum(torch.autograd.Function):
    """Its backward is the same sum with the two indices swapped, so it can be differentiated again."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, index: Tensor, segment: Tensor, size: int) -> Tensor:
        ctx.save_for_backward(index, segment)
        ctx.rows = len(values)
        sums = np.zeros((size, values.shape[1]))
        _add_gathered(values.detach().contiguous().numpy(), unrolled(values), index.numpy(), segment.numpy(), sums)
        return torch.from_numpy(sums)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        index, segment = ctx.saved_tensors
        return gathered_sum(upstream, segment, index, ctx.rows), None, None, None


@kernel
def _add_gathered(rows: Array, width: tuple[int, ...], index: Array, segment: Array, sums: Array) -> None:
    for entry in range(len(index)):
        for column in range(len(width) or rows.shape[1]):
            sums[np.uint64(segment[entry]), column] += rows[np.uint64(index[entry]), column]
