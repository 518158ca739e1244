"""The named statistics of a pair, such as `linked`, `exposure(1d)` and `same(floor)`."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.models.multiplicative.columns import Column
from coevolve_torch.models.multiplicative.history import History
from coevolve_torch.models.multiplicative.paths import degrees, linked, paths
from coevolve_torch.signals.rows import Queries
from coevolve_torch.signals.signal import SIGNALS
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.trace.clock import in_time_units
from coevolve_torch.trace.kinds import KINDS, RETWEET
from coevolve_torch.trace.trace import Trace

Compute = Callable[[History, Queries], Array | Tensor]
_MAX_LEVELS = 20


class Statistic(NamedTuple):
    name: str
    compute: Compute
    note: str | None = None


def _paths(user_as: str, source_as: str) -> Compute:
    return lambda history, pairs: np.log1p(paths(history, user_as, source_as, pairs))


def _degrees(end: str) -> Compute:
    return lambda history, pairs: np.log1p(degrees(history, end, pairs.source, pairs.ordinal))


_PLAIN: dict[str, Compute] = {
    "linked": lambda history, pairs: linked(history, pairs.user, pairs.source, pairs.ordinal),
    "linked_back": lambda history, pairs: linked(history, pairs.source, pairs.user, pairs.ordinal),
    "repeat": lambda history, pairs: history.heard("pair", (RETWEET,), pairs) > 0,
    "reciprocal": lambda history, pairs: history.heard("reverse", (RETWEET,), pairs) > 0,
    "followers": _degrees("source"),
    "followees": _degrees("user"),
    "transitive": _paths("user", "source"),
    "cyclic": _paths("source", "user"),
    "shared_followees": _paths("user", "user"),
    "shared_followers": _paths("source", "source"),
}
_SIGNALS = [name for name in SIGNALS if name not in ("baseline", "idleness")]
_OF_COLUMNS = ("same", "difference", "source")


def parse_statistic(text: str, trace: Trace) -> list[Statistic]:
    """One statistic, but `source` of a text column gives one for each value after the first."""
    found = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", str(text), re.DOTALL)
    word, argument = (found[1], (found[2] or "").strip()) if found else (text, "")
    check_choice("An effect", word, [*_PLAIN, *_SIGNALS, *_OF_COLUMNS])
    if word in _PLAIN:
        if argument:
            raise CoevolveError(f"{word} takes nothing in brackets. Signals do, as in exposure(1d) or own(1d).")
        return [Statistic(word, _PLAIN[word])]
    if word in _SIGNALS:
        return [_signal(word, argument, trace)]
    if not argument:
        raise CoevolveError(f"{word} needs a column of the users table, as in {word}(floor).")
    return _of_column(word, argument, Column(trace, argument))


def _signal(word: str, half_life: str, trace: Trace) -> Statistic:
    """Without a half-life it has a day on a trace of weeks or more, and else a hundredth of the window."""
    if not half_life:
        long = trace.second is not None and trace.observed * trace.unit / trace.second > 14 * 86400
        half_life = "1d" if long else f"{trace.observed / 100 or 1:.2g}"
    given = float(half_life) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", half_life) else half_life
    decay = math.log(2) / in_time_units(f"The half-life of {word}", given, trace.unit, trace.second)
    audience, kinds = SIGNALS[word].heard_by, tuple(map(KINDS.index, SIGNALS[word].counts))
    return Statistic(
        f"{word}({half_life})", lambda history, pairs: history.decayed(audience, kinds, (decay,), pairs)[:, 0].log1p()
    )


def _of_column(word: str, name: str, column: Column) -> list[Statistic]:
    def compute(level: int | None, _: History, pairs: Queries) -> Array:
        theirs = column.at(pairs.source, pairs.time)
        if word == "source":
            return np.nan_to_num(theirs) if level is None else theirs == level
        hers = column.at(pairs.user, pairs.time)
        return hers == theirs if word == "same" else np.nan_to_num(np.abs(hers - theirs))

    label = f"{word}({name})"
    note = f"{column.missing:,} users have no {name}, so {label} is 0 for them." if column.missing else None
    if word == "same" or column.levels is None:
        return [Statistic(label, partial(compute, None), note)]
    if word == "difference" or not 1 < len(column.levels) <= _MAX_LEVELS:
        raise CoevolveError(
            f"{label} needs numbers{f', or 2 to {_MAX_LEVELS} values' * (word == 'source')}, and {name} holds "
            f"{len(column.levels):,} texts such as {column.levels[-1]!r}. Use same({name})."
        )
    note = f"Each {label} is set against {column.levels[0]!r}. {note or ''}".strip()
    levels = enumerate(column.levels[1:], 1)
    return [Statistic(f"source({name}={level})", partial(compute, code), note) for code, level in levels]


def block_of(statistics: Sequence[Statistic], history: History, pairs: Queries) -> Tensor:
    """On the history's device; shape (pairs, statistics)."""
    columns = (statistic.compute(history, pairs) for statistic in statistics)
    return torch.stack([(c if isinstance(c, Tensor) else on_device(c, history.device)).double() for c in columns], 1)
