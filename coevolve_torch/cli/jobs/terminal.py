"""Bars on a terminal: for all long work of a job, and for the compiling of a first run."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event
from tqdm import tqdm

from coevolve_torch.support.progress import Bar, showing


@contextmanager
def with_bars(wanted: bool) -> Iterator[None]:
    """Nothing is drawn unless standard error is a terminal."""
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield
        return
    with showing(_bar), event.install_listener("numba:compile", _Compiling()):
        yield


def _bar(title: str, total: int | None = None, unit: str = "") -> Bar:
    """Work that counts nothing shows just its title."""
    counts = total is not None or unit != ""
    return tqdm(desc=title, total=total, unit=unit, leave=False, bar_format=None if counts else "{desc}{postfix}")


class _Compiling(event.Listener):
    """One line for each outermost function that numba compiles, which names its folder of the package."""

    def __init__(self) -> None:
        self.depth = 0
        self.bar: Bar | None = None

    def on_start(self, started: Any) -> None:
        self.depth += 1
        if self.depth == 1:
            module = started.data["dispatcher"].py_func.__module__
            folder = module.partition(".")[2].partition(".")[0]
            self.bar = _bar(f"Compiling {folder}, once per install")

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if self.depth == 0 and self.bar is not None:
            self.bar.close()
