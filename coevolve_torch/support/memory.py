"""Handing freed memory back to the system."""

import ctypes
import sys
from functools import cache
from typing import Any

import torch


@cache
def _trim() -> Any:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory(device: torch.device) -> None:
    """glibc keeps what threads have freed, where the next stage's larger arrays cannot use it."""
    if device.type == "cpu" and _trim() is not None:
        _trim()(0)
