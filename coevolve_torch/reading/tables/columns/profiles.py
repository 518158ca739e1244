"""What the values of a column say that it could be: times, kinds or ids. Only the first rows are looked at."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from coevolve_torch.reading.tables.cells.numbers import try_numbers
from coevolve_torch.reading.tables.table import Table, plain_name
from coevolve_torch.reading.tables.vocabulary import KIND_CODES
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError

SAMPLE_ROWS = 5000  # enough for users to recur, and few enough to hold each column as a set
ENOUGH_ROWS = 20  # in fewer, columns share values or are sorted by chance
MAX_PROFILED_COLUMNS = 40  # pairs of columns are compared, so a wide export would be slow

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = rf"(?i)\b\d{{4}}[-/.]\d\d?[-/.]\d|\b\d\d?[-/.]\d\d?[-/.]\d\d|\b({_MONTHS})[a-z]*\b.*\d{{4}}"
_LONGEST_DATE = 50  # characters; a longer cell is text that mentions a date
_MOST_SPACES_IN_ID = 3  # a person's full name may have so many, and prose has more
_UNIX_SECONDS = (10**8, 4e9)  # from 1973 to 2096, as smaller numbers are as likely ids or counts
_TICKS_PER_SECOND = (1, 10**3, 10**6, 10**9)
# Each of these shares leaves room for a few bad rows, which are then refused by their line.
_NUMBER_SHARE = 0.9
_UNIX_SHARE = 0.98
_STRAY_STEP_SHARE = 0.01  # of a sorted column's steps, that go the other way
_ALIAS_SLACK = 1.05  # pairs of an id and a name for each user, as a few share a name or changed theirs


class Profile:
    """The first rows of one column. `cells` are all of them as text, and `text` those that are not empty."""

    def __init__(self, table: Table, name: str) -> None:
        self.name = name
        self.table = table.with_frame(table.frame[[name]].head(SAMPLE_ROWS))
        column = self.table.frame[name]
        if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
            cells = pl.Series([None] * len(column), dtype=pl.String)
        else:
            cells = column.cast(pl.String).str.strip_chars()
        self.cells = cells.str.strip_suffix(".0").replace("", None)
        self.text = self.cells.drop_nulls()

    @cached_property
    def values(self) -> set[str]:
        return set(self.text.unique())

    @cached_property
    def is_date(self) -> bool:
        return _most(self.text.str.contains(_DATE) & (self.text.str.len_chars() < _LONGEST_DATE))

    @cached_property
    def numbers(self) -> Array | None:
        """If nearly every cell is one."""
        if not len(self.text) or self.is_date or self.table.frame[self.name].dtype == pl.Boolean:
            return None
        try:
            parsed = try_numbers(self.table, self.name)
        except CoevolveError:  # they are numbers, with a comma that could be either mark
            parsed = self.text.str.replace_all(",", "").cast(pl.Float64, strict=False)
        numbers = parsed.drop_nulls().to_numpy()
        return numbers if len(numbers) > _NUMBER_SHARE * len(self.cells) else None

    @property
    def is_date_or_number(self) -> bool:
        return self.is_date or self.numbers is not None

    @cached_property
    def is_unix(self) -> bool:
        """Whether it could count seconds since 1970, or thousandth parts of one."""
        if self.numbers is None:
            return False
        earliest, latest = _UNIX_SECONDS
        for ticks in _TICKS_PER_SECOND:
            in_range = (self.numbers >= earliest * ticks) & (self.numbers < latest * ticks)
            if np.mean(in_range) > _UNIX_SHARE:
                return True
        return False

    @cached_property
    def is_sorted(self) -> bool:
        """Either way, or nearly so."""
        if self.numbers is None or len(self.values) < 2:
            return False
        steps = np.diff(self.numbers)
        stray_steps = min(np.sum(steps < 0), np.sum(steps > 0))
        return bool(stray_steps <= _STRAY_STEP_SHARE * np.count_nonzero(steps))

    @property
    def is_index(self) -> bool:
        """Whether it numbers the rows, perhaps as they stood before they were sorted."""
        numbers = self.numbers
        if numbers is None or len(numbers) < 3:
            return False
        if numbers.min() in (0, 1):
            numbers = np.sort(numbers)
        return bool((np.diff(numbers) == 1).all())

    @property
    def is_short(self) -> bool:
        return len(self.cells) < ENOUGH_ROWS

    @cached_property
    def is_fractional(self) -> bool:
        return self.numbers is not None and bool((self.numbers != self.numbers.round()).any())

    @property
    def could_be_ids(self) -> bool:
        is_prose = _most(self.text.str.count_matches(" ") > _MOST_SPACES_IN_ID)
        return len(self.text) > 0 and not (self.is_date or self.is_fractional or is_prose)

    def kinds_known(self, own_words: Mapping[str, int]) -> float:
        """The share of its distinct values that are words for kinds."""
        known = sum(plain_name(word) in KIND_CODES or plain_name(word) in own_words for word in self.values)
        return known / max(len(self.values), 1)

    def shared_with(self, other: "Profile") -> int:
        """How many distinct values both have."""
        return len(self.values & other.values)

    def likeness(self, other: "Profile") -> float:
        """The share of the distinct values of either that both have."""
        return self.shared_with(other) / max(len(self.values | other.values), 1)

    def share_among(self, others: Sequence["Profile"]) -> float:
        """The share of its distinct values that any other column has too."""
        theirs = set().union(*(other.values for other in others if other is not self))
        return len(self.values & theirs) / max(len(self.values), 1)

    def looks_like(self, other: "Profile") -> bool:
        """Whether both hold numbers, or both words, and some of the same length."""
        same_sort = (self.numbers is None) == (other.numbers is None)
        common_lengths = set(map(len, self.values)) & set(map(len, other.values))
        return same_sort and bool(common_lengths)

    def is_alias_of(self, other: "Profile") -> bool:
        """As an id and a name of the same users are."""
        pairs = pl.DataFrame({"own": self.cells, "other": other.cells}).n_unique()
        return pairs <= _ALIAS_SLACK * min(self.cells.n_unique(), other.cells.n_unique())


def _most(flags: pl.Series) -> bool:
    return bool(flags.sum() > len(flags) / 2)
