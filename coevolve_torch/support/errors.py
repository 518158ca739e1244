"""The one exception that users see, and the checks that raise it."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


class CoevolveError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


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
