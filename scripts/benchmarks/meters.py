"""Measuring time and memory."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from coevolve_torch.support.devices import choose_device

DEVICE = choose_device("auto")


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """What the work returns, and the seconds that it took."""
    began = time.perf_counter()
    result = work()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return result, time.perf_counter() - began


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The best of a few runs."""
    return min(timed(work)[1] for _ in range(repeats))


def peak() -> int:
    """The most bytes that this process has held, since `forget_peak`."""
    kibibytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return 1024 * int(kibibytes)


def forget_peak() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def sort_seconds(count: int) -> float:
    """The yardstick for work on so many events."""
    values = torch.rand(count, dtype=torch.float64, device=DEVICE)
    return seconds(lambda: torch.sort(values, stable=True))


def product_seconds(events: int, users: int) -> float:
    """The yardstick for ranking so many events against all users."""
    left = torch.rand(events, 16, dtype=torch.float64, device=DEVICE)
    right = torch.rand(16, users, dtype=torch.float64, device=DEVICE)
    buffer = right.new_empty(256, users)

    def multiply() -> None:
        for rows in left.split(len(buffer)):
            torch.mm(rows, right, out=buffer[: len(rows)])

    return seconds(multiply, 1)


class Stopwatch:
    """Adds up the time spent in the functions that it wraps. A call within another counts once."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._depth = 0

    def wrap(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(*arguments: Any, **keywords: Any) -> Any:
            self._depth += 1
            began = time.perf_counter()
            result = function(*arguments, **keywords)
            self._depth -= 1
            if not self._depth:
                self.seconds += time.perf_counter() - began
            return result

        return wrapped
