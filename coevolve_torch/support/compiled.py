"""Numba compilation with a cache on disk."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

STORED_ALONE = "COEVOLVE_STORED_ALONE"  # in a helper process, the one package whose code it may cache

_WIDEST_UNROLLED = 8  # each width is compiled anew, and a long row gains little
_FEWEST_UNROLLED_ROWS = 1 << 15  # fewer rows do not repay the compilation


class _ForgivingCache(FunctionCache):
    """A cache only saves time. So a file that was cut short or cannot be read counts as absent, and is written anew."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise nearly anything
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # as on a full disk
            try:
                super().save_overload(sig, data)
            except Exception:  # saving reads the index, which may be the damaged file
                self.flush()
                super().save_overload(sig, data)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use. Numba caches beside the source or, in a read-only install, in the user's cache."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    dispatcher = numba.njit(**options)(function)
    if function.__module__.startswith(os.environ.get(STORED_ALONE, "")):
        with suppress(RuntimeError):  # no writable folder anywhere
            dispatcher._cache = _ForgivingCache(function)  # noqa: SLF001 (as cache=True does, with numba's own class)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """For code that allocates nothing: without reference counts, calls cost little however many arrays they pass."""
    return compiled(function, _nrt=False)


def lean(function: Callable[..., Any]) -> Any:
    """A `kernel` that only compiled code calls. It gets no wrapper for Python, which is slow to compile."""
    return compiled(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def unrolled(values: Any) -> tuple[int, ...]:
    """For a kernel's `len(width) or values.shape[1]`, where `values` is (rows, columns).

    A tuple's length is known when compiling, so the loop over the columns is unrolled, and the cache misses of many
    rows overlap. That is worth compiling again only for many short rows.
    """
    width = values.shape[1]
    if width <= _WIDEST_UNROLLED and len(values) >= _FEWEST_UNROLLED_ROWS:
        return (0,) * width
    return ()
