"""The time, the user and the source among columns, by their values alone. A close call is no guess."""

from collections.abc import Sequence
from itertools import combinations

import polars as pl

from coevolve_torch.reading.tables.columns.profiles import Profile
from coevolve_torch.reading.tables.sources.layout import EVENT_CELLS

Ends = tuple[Profile, Profile]
# Raising either refuses more files that were guessed right, and lowering it reads more that were guessed wrong.
_CLEAR_LEAD = 1.5  # the ends share more than this many times the ids that any other pair does
_LEAST_LIKENESS = 0.02  # of the two ends; unrelated columns of small numbers also share a few values


def find_time(columns: Sequence[Profile], ends: Sequence[Profile] = ()) -> Profile | None:
    """The one column of dates or Unix times, or the sorted one whose values are not ids. None if that does not decide.

    `ends` are columns that are known to hold ids.
    """
    dates = [column for column in columns if column.is_date]
    if dates:
        return dates[0] if len(dates) == 1 else None
    numeric = [column for column in columns if column.numbers is not None]
    if len(numeric) == 1:
        return numeric[0]

    everything = [*columns, *ends]
    apart = [column for column in numeric if _stands_apart(column, everything)]
    ordered = [column for column in apart if column.is_sorted]
    unix = [column for column in ordered if column.is_unix] or [column for column in apart if column.is_unix]
    if len(unix) == 1 and (unix[0].is_sorted or all(_outweighs(unix[0], column) for column in ordered)):
        return unix[0]

    # The usual list is a user, a source and then a time.
    is_triple = len(everything) == EVENT_CELLS
    if is_triple and columns[-1].is_sorted and not any(column.is_sorted for column in columns[:-1]):
        return columns[-1]
    varying = [column for column in apart if len(column.values) > 1]
    if ordered:
        return _sorted_time(ordered, varying, len(everything))
    if len(varying) != 1:
        return None
    is_in_usual_place = is_triple and varying[0] is columns[-1]
    return varying[0] if is_in_usual_place or not varying[0].is_short else None


def _stands_apart(column: Profile, columns: Sequence[Profile]) -> bool:
    """Whether its values are not ids: two other columns are more alike than it is to any."""
    others = [other for other in columns if other is not column and other.could_be_ids]
    own = max((column.likeness(other) for other in others), default=0.0)
    if column.is_fractional or not own:
        return True
    best = max((first.likeness(second) for first, second in combinations(others, 2)), default=0.0)
    if own < best / 2:
        return True
    return own < best and column.is_sorted and column.share_among(others) < 1 / 2


def _outweighs(unix: Profile, ordered: Profile) -> bool:
    """Unsorted Unix times vary more than the ids that a list is sorted by. Large ids would vary less than times."""
    if ordered.is_index and len(unix.values) > len(ordered.values) / 2:
        return True
    return len(unix.values) >= len(ordered.values)


def _sorted_time(ordered: Sequence[Profile], varying: Sequence[Profile], width: int) -> Profile | None:
    """The one sorted column, unless it may only number the rows, or be the ids that they are sorted by."""
    candidates = [column for column in ordered if not column.is_index] or ordered
    if len(candidates) > 1:
        return None
    time = candidates[0]
    if time.is_index and len(varying) > 1 and width > EVENT_CELLS:
        return None
    return None if _could_be_sorted_ids(time, varying) else time


def _could_be_sorted_ids(column: Profile, varying: Sequence[Profile]) -> bool:
    """As in a list of users and items, sorted by user, where an unsorted column varies more."""
    rivals = [other for other in varying if other is not column and not other.is_index]
    if column.is_short and not column.is_fractional:
        return any(len(rival.values) >= len(column.values) for rival in rivals)
    above_one = [rival for rival in rivals if rival.numbers is not None and rival.numbers.max() > 1]  # so no shares
    return any(len(rival.values) > len(column.values) for rival in above_one)


def find_ends(columns: Sequence[Profile]) -> Ends | None:
    """The two columns of ids, in the file's order. Among more, those that share most ids. None if that is close."""
    possible = [column for column in columns if column.could_be_ids]
    likely = _narrowed(possible, [column for column in possible if len(column.values) != 1])
    likely = _narrowed(likely, [column for column in likely if not column.is_index])
    if len(likely) < 2:
        return None
    if len(likely) > 2:
        return _sharing_most(likely)
    first, second = likely
    is_plain = len(possible) == 2 or not first.is_short or first.looks_like(second)
    return (first, second) if is_plain else None


def _narrowed(columns: list[Profile], better: list[Profile]) -> list[Profile]:
    """The better columns, if they are enough for both ends."""
    return better if len(better) >= 2 else columns


def _sharing_most(columns: Sequence[Profile]) -> Ends | None:
    pairs = [pair for pair in combinations(columns, 2) if _shared(pair)]
    if not pairs:
        return None
    best, *rest = sorted(pairs, key=lambda pair: -_shared(pair))
    rivals = [pair for pair in rest if not _describes(best, pair)]
    first, second = best
    if first.is_short:  # few rows share ids by chance, so no other column may even look like ids
        labels = {column for pair in rest if pair not in rivals for column in pair}
        others = [column for column in columns if column not in best and column not in labels]
        if any(other.looks_like(end) for other in others for end in best):
            return None
        if any(one.looks_like(another) for one, another in combinations(others, 2)):
            return None
    if rivals and _CLEAR_LEAD * _shared(rivals[0]) >= _shared(best):
        return None
    return best if first.likeness(second) >= _LEAST_LIKENESS else None


def _shared(pair: Ends) -> int:
    first, second = pair
    return first.shared_with(second)


def _describes(ids: Ends, labels: Ends) -> bool:
    """Whether the second pair of columns says something of the users in the first, such as their names or classes."""
    if set(ids) & set(labels):
        return False
    id_cells = pl.concat([column.cells for column in ids])
    label_cells = pl.concat([column.cells for column in labels])
    return pl.DataFrame({"id": id_cells, "label": label_cells}).n_unique() == id_cells.n_unique()
