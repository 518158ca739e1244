"""What the values of a column say that it could be: times, kinds or ids. Only the first rows are looked at."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
import polars as pl

from coevolve_torch.reading.tables.cells.numbers import try_numbers
from coevolve_torch.reading.tables.table import Table, plain_name
from coevolve_torch.reading.tables.vocabulary import KIND_CODES
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError

SAMPLE_ROWS = 5000
ENOUGH_ROWS = 20  # in fewer, columns share values or are sorted by chance
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = rf"(?i)\b\d{{4}}[-/.]\d\d?[-/.]\d|\b\d\d?[-/.]\d\d?[-/.]\d\d|\b({_MONTHS})[a-z]*\b.*\d{{4}}"


class Profile:
    def __init__(self, table: Table, name: str) -> None:
        self.name, self.table = name, table.with_frame(table.frame[[name]].head(SAMPLE_ROWS))
        column = self.table.frame[name]
        plain = not (column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration))
        cells = column.cast(pl.String).str.strip_chars() if plain else pl.Series([None] * len(column), dtype=pl.String)
        self.cells = cells.str.strip_suffix(".0").replace("", None)
        self.text = self.cells.drop_nulls()

    @cached_property
    def values(self) -> set[str]:
        return set(self.text.unique())

    @cached_property
    def is_date(self) -> bool:
        return _most(self.text.str.contains(_DATE) & (self.text.str.len_chars() < 50))

    @cached_property
    def numbers(self) -> Array | None:
        """If nearly every cell is one, so that a bad cell is later refused by its line."""
        if not len(self.text) or self.is_date or self.table.frame[self.name].dtype == pl.Boolean:
            return None
        try:
            numbers = try_numbers(self.table, self.name).drop_nulls().to_numpy()
        except CoevolveError:  # they are numbers, with a comma that could be either mark
            numbers = self.text.str.replace_all(",", "").cast(pl.Float64, strict=False).drop_nulls().to_numpy()
        return numbers if len(numbers) > 0.9 * len(self.cells) else None

    @cached_property
    def is_unix(self) -> bool:
        """Whether it could count seconds, or thousandth parts of one, between 1973 and 2096."""
        if (numbers := self.numbers) is None:
            return False
        return any(np.mean((numbers >= 10 ** (8 + p)) & (numbers < 4e9 * 10**p)) > 0.98 for p in (0, 3, 6, 9))

    @cached_property
    def is_sorted(self) -> bool:
        if self.numbers is None or len(self.values) < 2:
            return False
        steps = np.diff(self.numbers)
        return bool(min(np.sum(steps < 0), np.sum(steps > 0)) <= 0.01 * np.count_nonzero(steps))

    @property
    def is_index(self) -> bool:
        """Whether it numbers the rows, perhaps as they stood before they were sorted."""
        if (numbers := self.numbers) is None or len(numbers) < 3:
            return False
        return bool((np.diff(np.sort(numbers) if numbers.min() in (0, 1) else numbers) == 1).all())

    @property
    def is_short(self) -> bool:
        return len(self.cells) < ENOUGH_ROWS

    @cached_property
    def is_fractional(self) -> bool:
        return self.numbers is not None and bool((self.numbers != self.numbers.round()).any())

    @property
    def could_be_ids(self) -> bool:
        prose = _most(self.text.str.count_matches(" ") > 3)
        return len(self.text) > 0 and not (self.is_date or self.is_fractional or prose)

    def kinds_known(self, own_words: Mapping[str, int]) -> float:
        """The share of its distinct values that are words for kinds."""
        known = sum(plain_name(word) in KIND_CODES or plain_name(word) in own_words for word in self.values)
        return known / max(len(self.values), 1)

    def shared_with(self, other: "Profile") -> int:
        return len(self.values & other.values)

    def looks_like(self, other: "Profile") -> bool:
        """Whether both hold numbers, or both words, and some of the same length."""
        lengths = [set(map(len, p.values)) for p in (self, other)]
        return (self.numbers is None) == (other.numbers is None) and bool(lengths[0] & lengths[1])

    def likeness(self, other: "Profile") -> float:
        return self.shared_with(other) / max(len(self.values | other.values), 1)

    def share_among(self, others: Sequence["Profile"]) -> float:
        """Of its distinct values."""
        return len(self.values & set().union(*(p.values for p in others if p is not self))) / max(len(self.values), 1)


def _most(flags: pl.Series) -> bool:
    return bool(flags.sum() > len(flags) / 2)


def find_time(columns: Sequence[Profile], ends: Sequence[Profile] = ()) -> Profile | None:
    """The one column of dates or Unix times, or the sorted one whose values are not ids. None if that does not decide.

    `ends` are columns that are known to hold ids.
    """
    if dates := [p for p in columns if p.is_date]:
        return dates[0] if len(dates) == 1 else None
    numeric, everything = [p for p in columns if p.numbers is not None], [*columns, *ends]
    if len(numeric) == 1:
        return numeric[0]
    apart = [p for p in numeric if _stands_apart(p, everything)]
    unix, ordered = [p for p in apart if p.is_unix], [p for p in apart if p.is_sorted]
    unix = [p for p in unix if p.is_sorted] or unix
    if len(unix) == 1 and (unix[0].is_sorted or _outweighs(unix[0], ordered)):
        return unix[0]
    if len(everything) == 3 and (last := columns[-1]).is_sorted and not any(p.is_sorted for p in columns[:-1]):
        return last
    ordered = [p for p in ordered if not p.is_index] or ordered
    left = [p for p in apart if len(p.values) > 1]
    if not ordered:
        usual = len(everything) == 3 and left == [columns[-1]]
        return left[0] if len(left) == 1 and (usual or not left[0].is_short) else None
    if len(ordered) > 1 or (ordered[0].is_index and len(left) > 1 and len(everything) > 3):
        return None
    return None if _could_be_sorted_ids(ordered[0], left) else ordered[0]


def _stands_apart(column: Profile, columns: Sequence[Profile]) -> bool:
    """Whether its values are not ids: two other columns are more alike than it is to any."""
    others = [p for p in columns if p is not column and p.could_be_ids]
    own = max((column.likeness(p) for p in others), default=0.0)
    if column.is_fractional or not own:
        return True
    best = max((a.likeness(b) for a, b in combinations(others, 2)), default=0.0)
    return own < best / 2 or (own < best and column.is_sorted and column.share_among(others) < 0.5)


def _outweighs(unix: Profile, ordered: Sequence[Profile]) -> bool:
    """Unsorted Unix times vary more than the ids that a list is sorted by. Large ids would vary less than times."""
    return all(
        len(unix.values) >= len(p.values) or (p.is_index and len(unix.values) > len(p.values) / 2) for p in ordered
    )


def _could_be_sorted_ids(column: Profile, apart: Sequence[Profile]) -> bool:
    """As in a list of users and items, sorted by user, where an unsorted column varies more."""
    rivals = [p for p in apart if p is not column and not p.is_index]
    if column.is_short and not column.is_fractional:
        return any(len(p.values) >= len(column.values) for p in rivals)
    return any(len(p.values) > len(column.values) and p.numbers is not None and p.numbers.max() > 1 for p in rivals)


def find_ends(columns: Sequence[Profile]) -> tuple[Profile, Profile] | None:
    """The two columns of ids, in the file's order. Among more, those that share most ids. None if that is close."""
    usable = every = [p for p in columns if p.could_be_ids]
    for doubtful in (lambda p: len(p.values) == 1, lambda p: p.is_index):
        if len(usable) > 2 and len(kept := [p for p in usable if not doubtful(p)]) >= 2:
            usable = kept
    if len(usable) < 2:
        return None
    if len(usable) == 2:
        first, second = usable
        return (first, second) if len(every) == 2 or not first.is_short or first.looks_like(second) else None
    pairs = sorted(
        (pair for pair in combinations(usable, 2) if pair[0].shared_with(pair[1])),
        key=lambda pair: -pair[0].shared_with(pair[1]),
    )
    if not pairs:
        return None
    best, rivals = pairs[0], [pair for pair in pairs[1:] if not _describes(pairs[0], pair)]
    if best[0].is_short:
        labels = {p for pair in pairs[1:] if pair not in rivals for p in pair}
        others = [p for p in usable if p not in best and p not in labels]
        if any(p.looks_like(end) for p in others for end in best) or _two_alike(others):
            return None
    close = rivals and 1.5 * rivals[0][0].shared_with(rivals[0][1]) >= best[0].shared_with(best[1])
    return None if close or best[0].likeness(best[1]) < 0.02 else best


def _two_alike(columns: Sequence[Profile]) -> bool:
    return any(first.looks_like(second) for first, second in combinations(columns, 2))


def _describes(ids: tuple[Profile, Profile], labels: tuple[Profile, Profile]) -> bool:
    """Whether the second pair of columns says something of the users in the first, such as their names or classes."""
    frame = pl.DataFrame({"id": pl.concat([p.cells for p in ids]), "label": pl.concat([p.cells for p in labels])})
    return not {*ids} & {*labels} and frame.n_unique() == frame["id"].n_unique()


def are_aliases(first: Profile, second: Profile) -> bool:
    """As an id and a name of the same users are, but for a few who share a name or changed theirs."""
    both = pl.DataFrame({"first": first.cells, "second": second.cells}).n_unique()
    return both <= 1.05 * min(first.cells.n_unique(), second.cells.n_unique())
