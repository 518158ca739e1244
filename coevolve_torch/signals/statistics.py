"""The statistics of a pair that have names, such as `linked`, `exposure(1d)` and `same(floor)`.

A new one is an entry of `_PLAIN`, or of `SIGNALS` if it is a fading count.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.signal import SIGNALS
from coevolve_torch.signals.user_columns import UserColumn, column_names
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.support.indexing import CPU
from coevolve_torch.trace.clock import in_time_units
from coevolve_torch.trace.kinds import KINDS, RETWEET, TWEET
from coevolve_torch.trace.trace import Trace
from coevolve_torch.trace.vectors import component_names

Compute = Callable[[History, Queries], Tensor]
_MAX_LEVELS = 20  # of a text column, each of which becomes a statistic
_LONG_TRACE = 14 * 86400  # seconds, from which a day is a sensible half-life
_HALF_LIVES_PER_WINDOW = 100  # on a shorter trace, or one without dates
_COMPONENTS_AT_ONCE = 1 << 20  # of the vectors that are being compared, which bounds their memory
_COMPONENT = re.compile(r"(.+)\[(\d+)\]", re.DOTALL)
_CALL = re.compile(r"\s*(\w+)\s*(?:\((.*)\))?\s*", re.DOTALL)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Statistic(NamedTuple):
    """`words` say what it is, for a reader who has not seen its name. `note` is what its user should know.

    For a fading count, `fading` is its name in `SIGNALS` and its decay per time unit.
    """

    name: str
    words: str
    compute: Compute
    note: str | None = None
    fading: tuple[str, float] | None = None


def _log_count(count: Compute) -> Compute:
    return lambda history, pairs: count(history, pairs).double().log1p()


def _paths(user_as: str, source_as: str) -> Compute:
    return _log_count(lambda history, pairs: history.paths(user_as, source_as, pairs))


def _has_heard(audience: str) -> Compute:
    return lambda history, pairs: history.heard(audience, (RETWEET,), pairs) > 0


_PLAIN = [
    Statistic("linked", "she follows the source", History.linked),
    Statistic("linked_back", "the source follows her", lambda history, pairs: history.linked(pairs.turned())),
    Statistic("repeat", "she has retweeted the source", _has_heard("pair")),
    Statistic("reciprocal", "the source has retweeted her", _has_heard("reverse")),
    Statistic(
        "followers",
        "the source's followers",
        _log_count(lambda history, pairs: history.followers(pairs.source, pairs.ordinal)),
    ),
    Statistic(
        "followees",
        "the source's followees",
        _log_count(lambda history, pairs: history.followees(pairs.source, pairs.ordinal)),
    ),
    Statistic(
        "voices",
        "her followees who have posted about the source",
        _log_count(lambda history, pairs: history.voices((TWEET, RETWEET), pairs)),
    ),
    Statistic("transitive", "her followees who follow the source", _paths("user", "source")),
    Statistic("cyclic", "the source's followees who follow her", _paths("source", "user")),
    Statistic("shared_followees", "followees in common", _paths("user", "user")),
    Statistic("shared_followers", "followers in common", _paths("source", "source")),
]
_FADING = [name for name in SIGNALS if name not in ("baseline", "idleness")]
_OF_COLUMNS = {
    "same": "the same {}",
    "difference": "difference in {}",
    "source": "the source's {}",
    "user": "her own {}",
}
_ENDS = ("source", "user")  # the words that read a column at one end of the pair


def parse_statistic(text: str, trace: Trace, role: str = "An effect") -> list[Statistic]:
    """One statistic, but `source` or `user` gives one for each component of vectors, or each text after the first.

    `role` starts the error for an unknown name, which goes on with "cannot be".
    """
    call = _CALL.fullmatch(str(text))
    word = call[1] if call else text
    argument = (call[2] or "").strip() if call else ""
    plain = {statistic.name: statistic for statistic in _PLAIN}
    check_choice(role, word, [*plain, *_FADING, *_OF_COLUMNS])
    if word in plain:
        if argument:
            raise CoevolveError(f"{word} takes nothing in brackets. Signals do, as in exposure(1d) or own(1d).")
        return [plain[word]]
    if word in _FADING:
        return [_fading(word, argument or _usual_half_life(trace), trace)]
    if not argument:
        raise CoevolveError(f"{word} needs a column of the users table, as in {word}(floor).")
    component = _COMPONENT.fullmatch(argument)
    if component and argument not in column_names(trace):
        return [_one_component(word, component[1], int(component[2]), trace)]
    return _of_column(word, argument, UserColumn(trace, argument, CPU))


def block_of(statistics: Sequence[Statistic], history: History, pairs: Queries) -> Tensor:
    """In float64; shape (pairs, statistics)."""
    return torch.stack([statistic.compute(history, pairs).double() for statistic in statistics], 1)


def _usual_half_life(trace: Trace) -> str:
    if trace.second is not None and trace.observed * trace.unit / trace.second > _LONG_TRACE:
        return "1d"
    return f"{trace.observed / _HALF_LIVES_PER_WINDOW or 1:.2g}"


def _fading(word: str, half_life: str, trace: Trace) -> Statistic:
    given = float(half_life) if _NUMBER.fullmatch(half_life) else half_life
    decay = math.log(2) / in_time_units(f"The half-life of {word}", given, trace.unit, trace.second)
    signal, words = SIGNALS[word]
    kinds = tuple(KINDS.index(kind) for kind in signal.counts)
    compute = _log_count(lambda history, pairs: history.decayed(signal.heard_by, kinds, (decay,), pairs)[:, 0])
    return Statistic(f"{word}({half_life})", f"{words} (half-life {half_life})", compute, fading=(word, decay))


def _of_column(word: str, name: str, column: UserColumn) -> list[Statistic]:
    label = f"{word}({name})"
    words = _OF_COLUMNS[word].format(name)
    notes = []
    if column.users_without:
        notes.append(f"{column.users_without:,} users have no {name}, so {label} is 0 for them.")
    if column.width is not None:
        return _of_vectors(word, name, column.width, " ".join(notes) or None)
    if word == "same" or column.levels is None:
        return [Statistic(label, words, partial(_compare, word, name, None), " ".join(notes) or None)]

    if word == "difference" or not 1 < len(column.levels) <= _MAX_LEVELS:
        wanted = f"numbers, or 2 to {_MAX_LEVELS} values" if word in _ENDS else "numbers"
        raise CoevolveError(
            f"{label} needs {wanted}, and {name} holds {len(column.levels):,} texts such as {column.levels[-1]!r}. "
            f"Use same({name})."
        )
    note = " ".join([f"Each {label} is set against {column.levels[0]!r}.", *notes])
    return [
        Statistic(f"{word}({name}={level})", f"{words} is {level}", partial(_compare, word, name, code), note)
        for code, level in enumerate(column.levels[1:], 1)
    ]


def _of_vectors(word: str, name: str, width: int, note: str | None) -> list[Statistic]:
    if word not in _ENDS:
        words = f"the same {name}" if word == "same" else f"distance in {name}"
        return [Statistic(f"{word}({name})", words, partial(_compare_vectors, word, name, width), note)]
    return [
        Statistic(f"{word}({part})", _OF_COLUMNS[word].format(part), partial(_component, word, name, index), note)
        for index, part in enumerate(component_names(name, width))
    ]


def _one_component(word: str, name: str, index: int, trace: Trace) -> Statistic:
    column = UserColumn(trace, name, CPU)
    if column.width is None or word not in _ENDS:
        raise CoevolveError(f"Only source and user take one component, of a column of vectors. Use {word}({name}).")
    if index >= column.width:
        raise CoevolveError(f"{name} has no component {index}. Choose from 0 to {column.width - 1}.")
    return _of_column(word, name, column)[index]


def _component(end: str, name: str, index: int, history: History, pairs: Queries) -> Tensor:
    return history.column(name).component_at(pairs.end(end), pairs.time, index).nan_to_num()


def _compare_vectors(word: str, name: str, width: int, history: History, pairs: Queries) -> Tensor:
    """Whether the two have equal vectors, or the Euclidean distance between them."""
    column = history.column(name)
    step = max(_COMPONENTS_AT_ONCE // width, 1)
    parts = []
    for start in range(0, max(len(pairs.user), 1), step):
        some = pairs.take(slice(start, start + step))
        apart = column.at(some.user, some.time) - column.at(some.source, some.time)
        parts.append((apart == 0).all(1) if word == "same" else apart.square().sum(1).sqrt().nan_to_num())
    return torch.cat(parts)


def _compare(word: str, name: str, level: int | None, history: History, pairs: Queries) -> Tensor:
    column = history.column(name)
    if word in _ENDS:
        values = column.at(pairs.end(word), pairs.time)
        return values.nan_to_num() if level is None else values == level
    theirs = column.at(pairs.source, pairs.time)
    hers = column.at(pairs.user, pairs.time)
    return hers == theirs if word == "same" else (hers - theirs).abs().nan_to_num()
