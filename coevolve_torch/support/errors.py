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

    def __init__(self, message: str) -> None:
        super().__init__("".join(message))  # plain text, as tools that pass warnings between processes take no other
        self.message = message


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
    """After it, a group of workers can do no more."""


class Stopped(KeyboardInterrupt):
    """The signal with this number stopped a fit. `saved` says that a checkpoint is known to exist."""

    def __init__(self, number: int, saved: bool = False) -> None:
        super().__init__(number)
        self.saved = saved


def suggest(word: object, choices: Iterable[object]) -> str:
    """List the good values, leading with the nearest."""
    names = [str(choice) for choice in choices]
    listing = f"Choose from: {', '.join(names)}."
    nearest = difflib.get_close_matches(str(word), names, n=1)
    return f"Did you mean {nearest[0]}? {listing}" if nearest else listing


def check_choice(name: Part, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among the choices."""
    allowed = list(choices)
    if value not in allowed:
        raise CoevolveError(name, f" cannot be {value!r}. {suggest(value, allowed)}")


def check_number(name: Part, value: Any, *, zero: bool = False, whole: bool = False, also: str = "") -> None:
    """Refuse all but a finite positive number; `zero` admits 0, and `also` names a word that would do."""
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if is_number and math.isfinite(value) and (value >= 0 if zero else value > 0):
        return
    number = "a whole number" if whole else "a number"
    bound = "of 0 or more" if zero else "above 0"
    alternative = f" or {also}" if also else ""
    raise CoevolveError(name, f" must be {number} {bound}{alternative}, not {value!r}.")


def check_version(what: object, found: object, supported: int) -> None:
    """Refuse a stored file whose format version is absent, or newer than this release."""
    if not isinstance(found, int) or found < 1:
        raise CoevolveError(f"{what} is damaged: it has no format version. Write it again.")
    if found > supported:
        raise CoevolveError(
            f"{what} has format version {found}, and this release reads up to {supported}. Upgrade coevolve_torch."
        )


def out_of_memory(error: BaseException) -> Message | None:
    """What to tell the user, if this is a lack of memory. Torch's own error is known by name, to spare its import."""
    if type(error).__name__ == "OutOfMemoryError":
        return Message(
            "The device is out of memory. Set a budget such as ",
            Setting("memory", "2GB"),
            ", free the device, or set ",
            Setting("device", "cpu"),
            ".",
        )
    if isinstance(error, MemoryError) or "DefaultCPUAllocator" in str(error):
        return Message(
            "Out of memory. Set a budget such as ",
            Setting("memory", "4GB"),
            ", or narrow the data with ",
            Setting("data.most_active"),
            ".",
        )
    return None
