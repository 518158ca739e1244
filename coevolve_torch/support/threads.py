"""Running compiled code on several threads. Callers cut work by its size alone, so no result depends on how many."""

import ctypes
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

Item = TypeVar("Item")
Mapped = TypeVar("Mapped")

_Region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # what each thread of an OpenMP team runs
_local = threading.local()


def thread_count() -> int:
    """Follow torch's setting, so that one switch governs the whole library."""
    torch = sys.modules.get("torch")
    if torch is None:
        return os.cpu_count() or 1
    return int(torch.get_num_threads())


def in_threads(work: Callable[[Item], Mapped], items: Iterable[Item], most: int | None = None) -> list[Mapped]:
    """Map in order, on no more threads than `most`."""
    items = list(items)
    threads = min(thread_count(), len(items), most or len(items))
    if threads < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


def in_torchs_threads(work: Callable[[Item], Mapped], items: Iterable[Item]) -> list[Mapped]:
    """`in_threads` for short work between torch's operations.

    After each of those, OpenMP's threads spin for some milliseconds, and leave no core to any others. So this work is
    given to them. Where torch has no such threads, or they are busy with the caller, it falls back on Python's.
    """
    items = list(items)
    threads = thread_count()
    if min(threads, len(items)) < 2 or _start_team() is None or getattr(_local, "is_in_team", False):
        return in_threads(work, items)
    waiting = deque(enumerate(items))
    results: list[Any] = [None] * len(items)
    errors: list[BaseException] = []

    def member() -> Iterator[None]:
        try:
            yield
            _local.is_in_team = True
            for place, item in _drained(waiting):
                results[place] = work(item)
        except BaseException as error:  # which could not pass through C
            waiting.clear()
            errors.append(error)
        finally:
            _local.is_in_team = False

    # Each thread resumes a generator that already stands within its `try`. A function could be interrupted by Ctrl-C
    # before it got there, and ctypes would swallow that.
    members = [member() for _ in range(min(threads, len(items)))]
    deque(map(next, members))
    _start_team()(_Region(partial(next, map(next, members))), None, threads, 0)
    if errors:
        raise errors[0]
    return results


def _drained(waiting: deque[Item]) -> Iterator[Item]:
    """Take from a queue that other threads take from too."""
    while True:
        try:
            item = waiting.popleft()
        except IndexError:
            return
        yield item


@cache
def _start_team() -> Any:
    """The entry of the OpenMP library that torch is linked with, or None."""
    import torch

    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel  # noqa: SLF001
    except (OSError, AttributeError):
        return None
