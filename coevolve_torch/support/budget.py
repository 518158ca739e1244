"""The budget of memory: what a job's work may hold at once, beyond the trace, the model and the results."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from coevolve_torch.support.errors import check_number
from coevolve_torch.support.memory import free_memory

OF_WHAT_IS_FREE = 0.5  # the budget of work that is given none; weights and results need the rest
_SIZE = re.compile(r"(?P<number>\d+\.?\d*) ?(?P<prefix>[KMGT]?)I?B?")
_BYTES = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_budget: ContextVar[float | None] = ContextVar("budget", default=None)


def parse_bytes(size: int | float | str | None) -> float | None:
    """A number of bytes, text such as 500MB or 4GB, or None for no budget."""
    if size is None:
        return None
    found = _SIZE.fullmatch(size.upper()) if isinstance(size, str) else None
    if found:
        size = float(found["number"]) * _BYTES[found["prefix"]]
    check_number("memory", size, also="a size such as 4GB")
    return float(size)


@contextmanager
def within(memory: int | float | str | None) -> Iterator[None]:
    """Hold all work that this thread starts in here to a budget. With None, that of the work around it stays."""
    token = _budget.set(parse_bytes(memory) or budget())
    try:
        yield
    finally:
        _budget.reset(token)


def budget() -> float | None:
    """In bytes, if one was given."""
    return _budget.get()


def how_many_fit(bytes_each: float) -> int:
    """Within the budget, or without one in the machine. It is at least one."""
    room = budget() or free_memory() * OF_WHAT_IS_FREE
    return max(1, int(room / max(bytes_each, 1)))
