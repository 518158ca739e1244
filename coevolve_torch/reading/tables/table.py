"""A table with its origin, so that any cell can be refused by file and line."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import polars as pl

from coevolve_torch.support.errors import CoevolveError

SYNONYMS = {
    "time": "time timestamp datetime createdat created ts t eventtime unixtime epoch timeus when date",
    "kind": "kind eventtype type event action eventkind activity",
    "user": "user userid follower followerid actor actorid username account retweeter sender from",
    "source": "source sourceid followee followeeid followed sourceuser originalauthor author target targetid"
    " recipient receiver to",
}


def plain_name(name: object) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def match_columns(header: Sequence[str], wanted: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """For each wanted column that the header has, the positions that could be it.

    The user's choice beats our own name, which beats a synonym.
    """
    names = [plain_name(name) for name in header]
    reserved = {plain_name(name) for name in chosen.values()}
    found = {}
    for column in wanted:
        if column in chosen and plain_name(chosen[column]) in names:
            tiers = [[plain_name(chosen[column])]]
        else:
            tiers = [[n for n in tier if n not in reserved] for tier in ([column], SYNONYMS.get(column, "").split())]
        for tier in tiers:
            if positions := [index for index, name in enumerate(names) if name in tier]:
                found[column] = positions
                break
    return found


@dataclass(frozen=True)
class Table:
    frame: pl.DataFrame
    name: str
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    decimal: str | None = None  # the decimal mark, if the user named it
    separator: str | None = None  # of a text file
    verbatim: bool = False  # cells are exact, so none is trimmed or second-guessed
    escaped: bool = False  # a leading apostrophe may be guarding a formula
    preamble: tuple[str, ...] = ()  # the lines above the table

    def refuse(self, row: int, cause: str) -> NoReturn:
        raise CoevolveError(f"{self.name}, {self.place(row)}: {cause}")

    def refuse_first(self, bad: pl.Series, column: pl.Series, cause: str) -> None:
        """Refuse the first row where `bad` holds; `{}` in the cause stands for its cell."""
        if bad.any():
            row = int(bad.fill_null(False).arg_true()[0])
            cell = column[row]
            self.refuse(row, cause.replace("{}", "an empty cell" if cell in (None, "") else repr(str(cell)[:60]), 1))

    @property
    def has_header(self) -> bool:
        return not all(re.fullmatch(r"column[ _]\d+", name) for name in self.frame.columns)

    def with_frame(self, frame: pl.DataFrame) -> "Table":
        return replace(self, frame=frame)

    def keep(self, rows: pl.Series) -> "Table":
        """The rows flagged, still knowing their lines."""
        if rows.all():
            return self
        kept = rows.arg_true()
        return replace(self, frame=self.frame.filter(rows), place=lambda row: self.place(kept[row]))

    def named(self, required: Sequence[str], optional: Sequence[str], chosen: Mapping[str, str]) -> "Table":
        """Give the known columns our names, leaving the others as they are."""
        header = self.frame.columns
        found = match_columns(header, [*required, *optional], chosen)
        for column, positions in found.items():
            if len(positions) > 1:
                raise CoevolveError(
                    f"{self.name}: each of {', '.join(repr(header[p]) for p in positions)} could be the {column} "
                    f"column. Rename the others, or choose with data.columns.{column}=NAME."
                )
        if missing := [column for column in required if column not in found]:
            raise CoevolveError(
                f"{self.name}: no {' or '.join(missing)} column among {', '.join(map(repr, header[:12]))}. "
                f"Add a header with {', '.join(required)}, or name yours with data.columns.{missing[0]}=NAME."
            )
        renamed = {header[positions[0]]: column for column, positions in found.items()}
        shadowed = [name for name in header if name in found and name not in renamed]
        return self.with_frame(self.frame.drop(shadowed).rename(renamed))


def by_position(table: Table, names: Sequence[str]) -> Table:
    """Name the columns of a file without a header."""
    if table.frame.width != len(names):
        raise CoevolveError(
            f"{table.name}: {table.frame.width} columns and no header that we know. Expected {', '.join(names)}: "
            "add a header, or name yours with data.columns.user=NAME and the like."
        )
    return table.with_frame(table.frame.rename(dict(zip(table.frame.columns, names, strict=True))))
