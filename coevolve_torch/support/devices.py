"""Choosing a device, and getting arrays onto it."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.device_arrays import DeviceArray
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.placement import own_device


def choose_device(device: str | torch.device) -> torch.device:
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    if str(device) == "cuda" and (local := own_device(torch.cuda.device_count())) is not None:
        device = f"cuda:{local}"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise CoevolveError(f"{device!r} is not a device. Choose from: auto, cpu, cuda:N.") from None
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        found = f"{torch.cuda.device_count()} CUDA devices" if torch.version.cuda else "no CUDA, being a CPU build"
        raise CoevolveError(f"The device {device} is absent: torch sees {found}. Set device=cpu, or see the README.")
    try:
        if chosen.type == "meta":
            raise TypeError
        return torch.zeros(1, dtype=torch.float64, device=chosen).device
    except (RuntimeError, TypeError, AssertionError, ImportError):
        raise CoevolveError(f"The device {device} is absent, or has no float64. Set device=cpu.") from None


@contextmanager
def determinism(wanted: bool) -> Iterator[None]:
    """CUDA's scatter sums vary from run to run unless asked not to."""
    if not wanted or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def on_device(values: Array | DeviceArray, device: torch.device) -> Tensor:
    """Share the array's memory on the CPU. Nothing writes to these tensors."""
    if isinstance(values, DeviceArray):
        return values.tensor.to(device)
    if values.flags.writeable:
        return torch.from_numpy(values).to(device)
    with warnings.catch_warnings(action="ignore"):
        return torch.from_numpy(values).to(device)


def resident(values: Array, device: torch.device) -> Any:
    """The array on a device, where NumPy's functions still work on it."""
    return DeviceArray(on_device(values, device))


def on_host(values: Array | DeviceArray) -> Array:
    return values.tensor.cpu().numpy() if isinstance(values, DeviceArray) else values


def empty(*shape: int, device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
    """NumPy asks Linux for huge pages, so filling a large array of its making takes a fifth of the time."""
    if device.type == "cpu":
        return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))
    return torch.empty(shape, dtype=dtype, device=device)
