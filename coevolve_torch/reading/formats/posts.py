"""Tables with a row for each post, where a repost names the post that it passes on: exports, rtweet and twarc-csv."""

from dataclasses import replace

import numpy as np
import polars as pl

from coevolve_torch.reading.formats.format import TableFormat
from coevolve_torch.reading.formats.table import by_role, note_day_numbers, with_whole_dates
from coevolve_torch.reading.log import Log, log_from_table
from coevolve_torch.reading.tables.cells.ids import parse_ids
from coevolve_torch.reading.tables.cells.kind_words import parse_kinds
from coevolve_torch.reading.tables.cells.text import as_text
from coevolve_torch.reading.tables.cells.times import parse_times
from coevolve_torch.reading.tables.columns.profiles import Profile
from coevolve_torch.reading.tables.columns.roles import Roles, chosen_columns, named_ends, named_kind, named_time
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.table import Table, match_columns
from coevolve_torch.reading.tables.vocabulary import (
    FIRST_AUTHORS,
    FIRST_POSTS,
    PARENT_POSTS,
    POST_IDS,
    POSTERS,
    first_named,
)
from coevolve_torch.trace.kinds import RETWEET, TWEET

_FLAGS = ("isretweet", "isrepost")
_PARENTS = ("parentid", "parentpostid", "parent")  # which is a reply's too, so only a kind can say that it is a repost
_EMPTY = ["", "NA", "NULL", "null", "None", "nan", "NaN", "\\N"]


def _detect(table: Table, reading: Reading) -> bool:
    header = table.frame.columns
    ours = match_columns(header, ("kind", "user", "source"), reading.columns)
    post = first_named(header, POST_IDS)
    if first_named(header, FIRST_POSTS[:4]) or (first_named(header, FIRST_AUTHORS) and first_named(header, _FLAGS)):
        return True
    if len(ours) == 3 or "source" in reading.columns or not first_named(header, POSTERS):
        return False
    if first_named(header, (*PARENT_POSTS, *FIRST_POSTS)) or (post and first_named(header, FIRST_AUTHORS)):
        return True
    said = "kind" in ours or reading.kind is not None
    return bool(
        post
        and said
        and (
            reading.kind == TWEET
            or (
                ("source" not in ours) and (first_named(header, _PARENTS) or (reading.kind == RETWEET and post != "id"))
            )
        )
    )


def _ids(table: Table, name: str | None) -> pl.Series:
    """Null where a cell is empty, or marked so."""
    if name is None:
        return pl.Series([None], dtype=pl.String).new_from_index(0, table.frame.height)
    if table.frame[name].dtype == pl.String:
        table = table.with_frame(table.frame[[name]].with_columns(pl.all().str.strip_chars().replace(_EMPTY, None)))
    ids, codes = parse_ids(table, name)
    return ids.gather(pl.Series(codes).replace(-1, None))


def _read(table: Table, reading: Reading) -> Log:
    table = with_whole_dates(table, reading)
    header, columns = table.frame.columns, chosen_columns(table, reading.columns)
    time, kind_name = named_time(table, columns, reading.tally.notes), named_kind(table, columns, reading)
    user = columns.get("user") or first_named(header, POSTERS) or named_ends(table, columns).get("user")
    roles = Roles(table, {role: name for role, name in (("time", time), ("user", user)) if name}, set())
    if time is None or user is None:
        roles.refuse(f"these are posts, but there is no {'user' if time else 'time'} column")
    if kind_name is not None and not Profile(table, kind_name).kinds_known(reading.kinds):
        kind_name = None
    author = columns.get("source") or first_named(header, FIRST_AUTHORS)
    post, parent = first_named(header, POST_IDS), first_named(header, PARENT_POSTS)
    parent = parent or (first_named(header, _PARENTS) if kind_name or reading.kind == RETWEET else None)
    refers = parent or first_named(header, FIRST_POSTS)
    if reading.kind == RETWEET and not (refers or author):  # the one id of a table of reposts is the original's
        post, refers = None, post
    cells = {"post": _ids(table, post), "refers": _ids(table, refers), "source": _ids(table, author)}
    reposts = cells["refers"].is_not_null() | cells["source"].is_not_null()
    if flag := first_named(header, _FLAGS):
        reposts |= (
            as_text(table, flag).str.strip_chars().str.to_lowercase().is_in(["true", "t", "1", "yes"]).fill_null(False)
        )
    if post and (history := first_named(header, ("edithistorytweetids",))):
        cells |= _as_first_versions(table.frame[history], cells, reposts)
    table = table.with_frame(by_role(roles).frame.with_columns(**cells))
    if kind_name is not None:
        table = table.with_frame(table.frame.with_columns(kind=roles.table.frame[kind_name]))
        table, kind = parse_kinds(table, reading.kinds, reading.tally)
    else:
        kind = np.where(reposts.to_numpy() | (reading.kind == RETWEET), RETWEET, TWEET).astype(np.int8)
    later = (kind == RETWEET) & table.frame["source"].is_null().to_numpy()
    log = log_from_table(table, parse_times(table, reading.time_format, reading.time_zone), kind, later=later)
    note_day_numbers(log, time, reading)
    posts = table.frame.select("post", "refers").with_columns(direct=pl.lit(parent is not None))
    log = replace(log, posts=posts, labels=(user, author or (f"the author of {refers}" if refers else "")))
    if "version" not in table.frame.columns:
        return log
    earliest = pl.col("version").get(pl.col("time").arg_min()).over("post")
    kept = table.frame.with_columns(time=log.stamps.values).select(pl.col("version").eq_missing(earliest)).to_series()
    reading.tally.add("edits", len(kept) - int(kept.sum()))
    return log.take(kept.arg_true().to_numpy())


def _as_first_versions(history: pl.Series, cells: dict[str, pl.Series], reposts: pl.Series) -> dict[str, pl.Series]:
    """An edit has an id of its own, and lists all of the post's, earliest first."""
    listed = history.cast(pl.List(pl.String)).list.join(" ") if history.dtype.is_nested() else history.cast(pl.String)
    versions = (
        pl.DataFrame({"first": listed.str.extract(r"(\d+)"), "version": cells["post"]}).filter(~reposts).drop_nulls()
    )
    versions = versions.unique("version")
    firsts = {name: cells[name].replace(versions["version"], versions["first"]) for name in ("post", "refers")}
    return firsts | {"version": cells["post"]}


FORMAT = TableFormat(_detect, _read)
