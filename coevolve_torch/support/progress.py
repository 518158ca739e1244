"""How long work says that it advances: to the caller's callback, and to a display if one is on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, Self


class Bar(Protocol):
    """The part of tqdm that a display needs."""

    def update(self, n: int) -> Any: ...
    def set_postfix_str(self, s: str, refresh: bool) -> Any: ...
    def close(self) -> Any: ...


Display = Callable[[str, int | None, str], Bar]  # from a title, a total and a unit
_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def showing(display: Display) -> Iterator[None]:
    """Give a bar to all work that starts in here. The library itself never does, so it prints nothing."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


class Progress:
    """One piece of long work, as a context manager. Any thread may advance it.

    A public function passes its caller's `callback`, and gives `advance` the arguments that this expects.
    """

    def __init__(
        self, title: str, total: int | None = None, unit: str = "", callback: Callable[..., Any] | None = None
    ) -> None:
        self.title = title
        self.total = total
        self.unit = unit
        self.callback = callback
        self._bar: Bar | None = None

    def __enter__(self) -> Self:
        display = _display.get()
        if display is not None:
            self._bar = display(self.title, self.total, self.unit)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def advance(self, *arguments: Any, by: int = 1, detail: str = "") -> None:
        """`by` more units are done. `arguments` go to the callback, and `detail` stands beside the bar."""
        if self._bar is not None:
            if detail:
                self._bar.set_postfix_str(detail, False)
            self._bar.update(by)
        if self.callback is not None:
            self.callback(*arguments)
