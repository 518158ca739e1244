"""A first run compiles what it needs. This shows that on a terminal, and starts early on what the report will need."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from numba.core import event
from tqdm import tqdm

from coevolve_torch.simulation.precompiling import precompiling

_SIMULATE_LATER = ("fit", "evaluate", "predict", "forecast")


class _Line(event.Listener):
    def __init__(self) -> None:
        self.depth = 0
        self.bar: Any = None

    def on_start(self, started: Any) -> None:
        self.depth += 1
        if self.depth == 1:
            part = started.data["dispatcher"].py_func.__module__.split(".")[1:2]
            self.bar = tqdm(
                desc=f"Compiling {''.join(part)}, once per install", bar_format="{desc}", leave=False, disable=None
            )

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if not self.depth and self.bar is not None:
            self.bar.close()


@contextmanager
def compiling(config: dict[str, Any], alone: bool) -> Iterator[None]:
    """`alone` says that no other job or rank wants the cores."""
    with ExitStack() as stack:
        stack.enter_context(event.install_listener("numba:compile", _Line()))
        if alone and config["report"] and config["task"] in _SIMULATE_LATER and config["model"]["name"] != "neural":
            stack.enter_context(precompiling())
        yield
