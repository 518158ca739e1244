"""The forms in which a caller may give one value or several."""

from collections.abc import Iterable, Mapping
from typing import Any


def plain(value: Any) -> Any:
    """Python's own number, text or list, for a scalar or an array of NumPy, torch, pandas or polars."""
    for conversion in ("tolist", "to_list"):
        if hasattr(value, conversion):
            return getattr(value, conversion)()
    return value


def is_several(value: Any) -> bool:
    """Whether it is a collection of values. Text and mappings are single ones."""
    if getattr(value, "ndim", None) == 0:
        return False
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def listed(values: Any) -> list[Any]:
    """A list of one value or of any collection, arrays included. A string is one value."""
    if not is_several(values):
        return [plain(values)]
    return [plain(value) for value in plain(values)]


def listed_ids(ids: Any) -> list[str]:
    """One id or several, as the text by which a trace knows them."""
    return [str(one) for one in listed(ids)]
