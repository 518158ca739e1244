"""Handing freed memory back to the system."""

import ctypes
import sys
from functools import cache
from typing import Any

import torch


@cache
def _malloc_trim() -> Any:
    """The C library's function of that name, or None where there is none."""
    if sys.platform != "linux":
        return None
    return getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_freed_memory(device: torch.device) -> None:
    """glibc keeps what threads have freed, where the next stage's larger arrays cannot use it."""
    trim = _malloc_trim()
    if device.type == "cpu" and trim is not None:
        trim(0)
