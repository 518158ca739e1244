"""Handing freed memory back to the system."""

import ctypes
import sys
from functools import cache
from typing import Any


@cache
def _trim() -> Any:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    """glibc keeps what threads have freed, where the next stage's larger arrays cannot use it."""
    if _trim() is not None:
        _trim()(0)
