"""The one exception and the one warning that users see, and the checks that raise them."""

import difflib
import inspect
import math
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from coevolve_torch.support.messages import Message, Part, Setting


class CoevolveError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    `settings` lists the settings that the message names, each with its `key` and the `value` advised, if any.
    """

    def __init__(self, *parts: Part) -> None:
        self.message = Message(*parts)
        super().__init__(self.message)

    def __str__(self) -> str:
        return self.message

    @property
    def settings(self) -> tuple[Setting, ...]:
        return self.message.settings


class CoevolveWarning(UserWarning):
    """Something that may make a result wrong for your purpose. A result that has `notes` repeats it there."""


def warn(*parts: Part) -> Message:
    """Warn at the caller's own line, which Python then shows once. Returns the message, for a result's notes."""
    message = Message(*parts)
    warnings.warn(CoevolveWarning(message), stacklevel=_callers_depth())
    return message


def _callers_depth() -> int:
    """How many frames above `warn` the code outside this package is. Torch's decorators count as inside."""
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("coevolve_torch", "torch"):
        frame = frame.f_back
        depth += 1
    return depth


class LostWorker(CoevolveError):
    """After it, a group of ranks can do no more."""


class Stopped(KeyboardInterrupt):
    """The signal with this number stopped a fit. `saved` says that a checkpoint is known to exist."""

    def __init__(self, number: int, saved: bool = False) -> None:
        super().__init__(number)
        self.saved = saved


def suggest(word: object, choices: Iterable[object]) -> str:
    """List the good values, leading with the nearest."""
    names = [str(choice) for choice in choices]
    near = difflib.get_close_matches(str(word), names, n=1)
    return (f"Did you mean {near[0]}? " if near else "") + f"Choose from: {', '.join(names)}."


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    allowed = list(choices)
    if value not in allowed:
        raise CoevolveError(f"{name} cannot be {value!r}. {suggest(value, allowed)}")


def check_number(name: str, value: Any, *, zero: bool = False, whole: bool = False, also: str = "") -> None:
    """Refuse all but a finite positive number; `zero` admits 0, and `also` names a word that would do."""
    numeric = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (numeric and math.isfinite(value) and (value > 0 or (zero and value == 0))):
        wanted = f"a {'whole ' if whole else ''}number {'of 0 or more' if zero else 'above 0'}"
        raise CoevolveError(f"{name} must be {wanted}{f' or {also}' if also else ''}, not {value!r}.")


def check_version(what: object, found: object, supported: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise CoevolveError(f"{what} is damaged: it has no format version. Write it again.")
    if found > supported:
        raise CoevolveError(
            f"{what} has format version {found}, and this release reads up to {supported}. Upgrade coevolve_torch."
        )


def out_of_memory(error: BaseException) -> str | None:
    """What to tell the user, if this is a lack of memory. Torch's own error is known by name, to spare its import."""
    if type(error).__name__ == "OutOfMemoryError":
        return "The device is out of memory. Set a budget such as memory=2GB, free the device, or set device=cpu."
    if isinstance(error, MemoryError) or "DefaultCPUAllocator" in str(error):
        return "Out of memory. Set a budget such as memory=4GB, or narrow the data with data.most_active."
    return None
