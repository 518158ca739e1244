"""Which column is the time, the kind, the user and the source: by its name, or else by its values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NoReturn

import polars as pl

from coevolve_torch.reading.tables.columns.profiles import ENOUGH_ROWS, Profile, are_aliases, find_ends, find_time
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.sources.layout import distinct_names
from coevolve_torch.reading.tables.table import Table, match_columns, plain_name
from coevolve_torch.reading.tables.vocabulary import ACTORS, KIND_NAMES, LETTERS, TARGETS, TIMES, stem
from coevolve_torch.support.errors import CoevolveError

ROLES = ("time", "kind", "user", "source")
_INDEX_NAMES = ("column 1", "Unnamed: 0", "index", "idx", "id", "X")
_MAX_GUESSED_COLUMNS = 40


def with_own_header(table: Table) -> Table:
    """Take a first row of words for the header, if a column below it holds numbers or dates."""
    if table.has_header or table.frame.height < 2 or table.frame.dtypes != [pl.String] * table.frame.width:
        return table
    body, first = table.keep(pl.int_range(table.frame.height, eager=True) > 0), table.with_frame(table.frame.head(1))
    names, cells = table.frame.columns[:_MAX_GUESSED_COLUMNS], [cell or "" for cell in table.frame.row(0)]
    timed = [name for name in names if (p := Profile(body, name)).is_date or p.numbers is not None]
    counted = cells[-3:] == [str(at) for at in range(len(cells) - bool(not cells[0]))][-3:] and cells[0] in ("", "0")
    worded = timed and not any((p := Profile(first, name)).is_date or p.numbers is not None for name in timed)
    if counted and not Profile(body, names[-1]).is_unix and not any(Profile(body, n).is_date for n in names):
        counted = any(Profile(body, name).is_unix for name in names)  # or else 0 1 2 may be an event
    if not (worded or counted):
        return table
    return body.with_frame(body.frame.rename(dict(zip(table.frame.columns, distinct_names(cells), strict=True))))


def chosen_columns(table: Table, chosen: Mapping[str, str]) -> dict[str, str]:
    """The user's choices that this table has. Positions count from 1, or from 0 if one of them is 0."""
    header, found = table.frame.columns, {}
    first = 0 if "0" in chosen.values() else 1
    for role, name in chosen.items():
        if name in header:
            found[role] = name
        elif alike := [other for other in header if plain_name(other) == plain_name(name)]:
            found[role] = alike[0]
        elif name.isdigit() and int(name) - first < len(header):
            found[role] = header[int(name) - first]
        elif name.isdigit() or role not in match_columns(header, [role], {}):
            raise CoevolveError(
                f"{table.name}: data.columns.{role} is {name!r}, but there is no such column among "
                f"{', '.join(map(repr, header[:12]))}. Give one of those names, or a position from 1 to {len(header)}."
            )
    return found


def named_ends(table: Table, taken: Mapping[str, str]) -> dict[str, str]:
    """The user and source columns that the header names. Beside a target, `source` is the one who acts."""
    header = [name for name in table.frame.columns if name not in taken.values()]
    header.sort(key=lambda name: not plain_name(name).endswith("id"))  # ids outlast names
    stems = {name: stem(name) for name in header}

    def among(words: Sequence[str]) -> list[str]:
        found = [name for word in words for name in header if stems[name] == word]
        return [name for name in found if plain_name(name) in ("user", "source")] or found

    actors, targets, sources = among(ACTORS), among(TARGETS), among(["source"])
    ours = "user" in taken or "user" in map(plain_name, actors) or ("kind" in taken and bool(actors))
    if sources and "source" not in taken and (ours or not targets):
        targets = sources if "source" in map(plain_name, sources) else sources + targets
    elif sources and (not actors or "source" in taken or set(targets) & set(among(["target", "destination"]))):
        actors = sources
    if (
        not actors
        and "user" not in taken
        and len({stems[name] for name in targets}) > 1
        and stems[targets[-1]] == "author"
    ):
        actors, targets = among(["author"]), [name for name in targets if stems[name] != "author"]
    for pair in LETTERS if not (actors or targets) else ():
        if all(among([letter]) for letter in pair):
            actors, targets = among(pair[:1]), among(pair[1:])
            break
    options = {
        role: [taken[role]] if role in taken else names for role, names in (("user", actors), ("source", targets))
    }
    return _settled(table, {role: names for role, names in options.items() if names})


def _settled(table: Table, options: dict[str, list[str]]) -> dict[str, str]:
    """Of several columns for one role, keep those that share most ids with the other role, and then the first alias."""
    if all(len(names) == 1 for names in options.values()):
        return {role: names[0] for role, names in options.items()}
    profile, found = cache(lambda name: Profile(table, name)), dict[str, str]()
    for role, names in options.items():
        other = "source" if role == "user" else "user"
        partners = [found[other]] if other in found else options.get(other, [])
        names = [name for name in names if profile(name).could_be_ids] or names
        shared = [max((profile(name).likeness(profile(one)) for one in partners), default=0) for name in names]
        best = [name for name, likeness in zip(names, shared, strict=True) if likeness >= 0.9 * max(shared)]
        if not all(are_aliases(profile(best[0]), profile(name)) for name in best[1:]):
            _refuse_several(table, role, best)
        found[role] = best[0]
    return found


def _refuse_several(table: Table, role: str, names: Sequence[str]) -> NoReturn:
    raise CoevolveError(
        f"{table.name}: each of {', '.join(map(repr, names))} could be the {role} column. Rename the others, or "
        f"choose with data.columns.{role}=NAME."
    )


def named_time(table: Table, taken: Mapping[str, str], notes: list[str]) -> str | None:
    """Of several, the finest that holds times."""
    if "time" in taken:
        return taken["time"]
    names = [name for word in TIMES for name in table.frame.columns if plain_name(name) == word]
    names = [name for name in names if name not in taken.values()]
    if len(own := [name for name in names if plain_name(name) == "time"]) > 1:
        _refuse_several(table, "time", own)
    if own or len(names) < 2:
        return next(iter(own or names), None)
    timed = [p for name in names if (p := Profile(table, name)).is_date or p.numbers is not None]
    if len(timed) < 2:
        return timed[0].name if timed else names[0]
    best = max(timed, key=lambda p: len(p.values)).name
    notes.append(f"Of {', '.join(map(repr, names))}, the time was read from {best!r}; data.columns.time names another.")
    return best


def named_kind(table: Table, taken: Mapping[str, str], reading: Reading) -> str | None:
    if "kind" in taken or reading.kind is not None:
        return taken.get("kind")
    names = [name for word in KIND_NAMES for name in table.frame.columns if plain_name(name) == word]
    if len(names := [name for name in names if name not in taken.values()]) < 2 or plain_name(names[0]) == "kind":
        return next(iter(names), None)
    if len(worded := [name for name in names if Profile(table, name).kinds_known(reading.kinds)]) > 1:
        _refuse_several(table, "kind", worded)
    return (worded or names)[0]


@dataclass
class Roles:
    """The column of each role that has one, and the roles that were `guessed` from the values."""

    table: Table
    columns: dict[str, str]
    guessed: set[str]

    def refuse(self, cause: str) -> NoReturn:
        """With the first rows, and a setting to paste."""
        header, rows = self.table.frame.columns, self.table.frame.head(3).rows(named=True)
        known = [role for role in ROLES if role in self.columns] if len(self.columns) > 2 else []
        shown = [
            ", ".join(f"{role} {_short(row[self.columns[role]])}" for role in known)
            or " | ".join(map(_short, row.values()))
            for row in rows
        ]
        places = {role: header.index(name) + 1 for role, name in self.columns.items()}
        setting = " ".join(f"data.columns.{r}={places.get(r, 'N')}" for r in ROLES if r != "kind" or r in places)
        columns = "" if known or not self.table.has_header else f" The columns are {', '.join(map(repr, header[:12]))}."
        lines = "".join(f"\n  {self.table.place(at)}: {line[:160]}" for at, line in enumerate(shown))
        raise CoevolveError(
            f"{self.table.name}: {cause}.{columns} The first rows{' were understood as' if known else ' are'}:{lines}\n"
            f"Name the columns, or number them from 1, by mending this: {setting}"
        )


def _short(cell: object) -> str:
    return repr(str(cell)[:30]) if cell is not None else "''"


def find_roles(table: Table, reading: Reading, paired: bool) -> Roles:
    """Unless rows are `paired`, as tweets are not, no source is looked for by its values."""
    chosen = chosen_columns(table, reading.columns)
    columns = dict(chosen)
    for role in ("time", "kind"):
        name = (
            named_time(table, columns, reading.tally.notes) if role == "time" else named_kind(table, columns, reading)
        )
        columns |= {} if name is None else {role: name}
    roles = Roles(table, columns | named_ends(table, columns), set())
    if roles.columns.keys() != set(ROLES) and table.frame.height:
        _guess_the_rest(roles, reading, paired)
    if missing := [role for role in ("time", "user") if role not in roles.columns]:
        roles.refuse(f"there is no {' or '.join(missing)} column")
    if table.frame.height >= ENOUGH_ROWS and not chosen.keys() >= {"time", "user"}:
        _check(roles)
    return roles


def _guess_the_rest(roles: Roles, reading: Reading, paired: bool) -> None:
    table, columns = roles.table, roles.columns
    free = [Profile(table, name) for name in table.frame.columns[:_MAX_GUESSED_COLUMNS] if name not in columns.values()]
    free = [p for p in free if len(p.text) and not (p.is_index and table.has_header and p.name in _INDEX_NAMES)]
    ends = [Profile(table, columns[role]) for role in ("user", "source") if role in columns]

    def settle(role: str, profile: Profile) -> None:
        columns[role] = profile.name
        roles.guessed.add(role)
        free.remove(profile)

    if "kind" not in columns and reading.kind is None and len(free) + len(ends) + ("time" in columns) > 3:
        worded = [p for p in free if p.kinds_known(reading.kinds) >= (0.25 if len(ends) < 2 else 0.5)]
        if len(worded) == 1:
            settle("kind", worded[0])
    if "time" not in columns:
        if (time := find_time(free, ends)) is None or (len(ends) == 2 and not _could_be_time(time)):
            roles.refuse("no column is plainly the time (a list of links without times goes in data.edges)")
        settle("time", time)
    if not ends and not paired and len(usable := [p for p in free if p.could_be_ids]) == 1:
        settle("user", usable[0])
    elif not ends:
        if (found := find_ends(free)) is None:
            roles.refuse("no two columns are plainly the user and the source")
        settle("user", found[0])
        settle("source", found[1])
    elif len(ends) == 1 and paired:
        # Under a header, a column that shares no id with the named one could be anything, such as a language.
        alike = [p for p in free if p.could_be_ids and (p.likeness(ends[0]) >= 0.1 or not table.has_header)]
        if len(alike) == 1:
            settle("source" if "user" in columns else "user", alike[0])
            order = table.frame.columns.index
            if (
                stem(ends[0].name) == "source"
                and "source" not in reading.columns
                and order(ends[0].name) < order(alike[0].name)
            ):
                columns["user"], columns["source"] = ends[0].name, alike[0].name


def _could_be_time(column: Profile) -> bool:
    """Beside two named ends, a bare number is as likely a weight."""
    weighty = plain_name(column.name) in ("weight", "count", "rating", "value", "label", "amount", "score")
    return not weighty and (column.is_date or column.is_unix or column.is_sorted)


def _check(roles: Roles) -> None:
    """Refuse a reading whose times look like ids, or a guess by which nearly every user appears once."""
    time, user = (Profile(roles.table, roles.columns[role]) for role in ("time", "user"))
    ends = [user, *(Profile(roles.table, roles.columns["source"]) for _ in range("source" in roles.columns))]
    clock = next(
        (p for p in ends if (p.is_date or (p.is_unix and p.is_sorted)) and len(p.values) > len(time.values)), None
    )
    if not (time.is_date or time.is_unix or time.is_sorted or time.is_fractional) and time.numbers is not None:
        like_ids = time.share_among(ends) > 0.9 and len(time.values) < len(time.text) / 2
        if clock is not None or (like_ids and "time" in roles.guessed):
            roles.refuse("its times look like ids")
    for end in ends if roles.guessed & {"user", "source"} else ():
        if len(end.values) > 0.95 * len(end.cells) and end.share_among(ends) < 0.05:
            roles.refuse(f"nearly every user in {end.name} appears once, as if it did not hold users")
