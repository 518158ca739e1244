"""Telling the records that a Jetstream server replayed from those that it saw being made.

A line's time is when the server saw it. A record has up to three times of its own: its key's, which the account's host
usually sets; its commit's, which the host always sets; and `createdAt`, which is whatever the client says.
"""

from datetime import UTC, datetime, timedelta

import polars as pl

from coevolve_torch.reading.formats.format import capture_time
from coevolve_torch.trace.tally import Tally

# Kinds of record that are evidence, and no events.
SYNC = "#sync"
ACTIVE = "#active"

_LATE = timedelta(minutes=10)  # a record that is seen later than this is old; a shorter lag may be a slow relay
_AT_ONCE = timedelta(minutes=1)  # within this, records arrive together, and a commit is fresh
_STEADY = timedelta(seconds=5)  # by which the lag of a wrong clock may vary, as delivery does
_FIRST_DAY = datetime(2022, 11, 1, tzinfo=UTC)  # of the network
_CLOCKS = ("keyed", "committed", "claimed")  # in the order of a record's `clocks`


def settle(frame: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    """The records that are events, each at the time when it was made, and flagged if it was `replayed`."""
    kind = pl.col("kind")
    evidence = kind.is_in([SYNC, ACTIVE])
    tally.add("other_records", frame.filter(evidence).height)
    frame = _with_own_times(frame)
    acts = ~pl.col("replayed") & ~kind.is_in(["leave", "unfollow", SYNC])
    last_act = pl.col("time").filter(acts).max().over("user")
    returned = (kind == "leave") & (pl.col("time") < last_act).fill_null(False)  # as after a move to a new host
    tally.add("returned_accounts", frame.filter(returned).height)
    return frame.filter(~returned & ~evidence)


def _with_own_times(frame: pl.DataFrame) -> pl.DataFrame:
    clocks = pl.col("clocks").str.splitn("|", len(_CLOCKS))
    found = frame.with_columns(capture_time(clocks.struct[field]).alias(name) for field, name in enumerate(_CLOCKS))
    seen = pl.col("time")
    claimed = _if_possible("claimed")
    own = pl.coalesce(_if_possible("keyed"), claimed)
    claims_to_be_new = (claimed - seen).abs().le(_LATE).fill_null(False)
    old = ((seen - own > _LATE) & ~claims_to_be_new).fill_null(False)
    found = found.with_columns(own=own, old=old)
    found = found.with_columns(replayed=_was_replayed())
    found = found.with_columns(time=pl.when("replayed").then("own").otherwise("time"))
    return found.select(*frame.columns, "replayed")


def _was_replayed() -> pl.Expr:
    """Whether a record that looks `old` is so, or only has a wrong clock."""
    seen = pl.col("time")
    lag = seen - pl.col("own")
    synced = (pl.col("kind") == SYNC).any().over("user")
    # A wrong clock lags by the same all the time, whereas a replay brings records of many ages at once.
    steady = (_spread_of_old(lag).over("user") < _STEADY) & (_spread_of_old(seen).over("user") > 2 * _STEADY)
    in_batch = _spread_of_old(lag).over("user", seen.dt.truncate(_AT_ONCE)) > _AT_ONCE
    # Apps set the keys of posts themselves, so a lone old post in a fresh commit says only that a clock is wrong.
    keyed_by_client = (pl.col("kind") == "tweet") & (seen - pl.col("committed") < _AT_ONCE).fill_null(False)
    keyed_by_host = _if_possible("keyed").is_not_null() & ~keyed_by_client
    return (pl.col("old") & (synced | (~steady & (keyed_by_host | in_batch)))).fill_null(False)


def _if_possible(clock: str) -> pl.Expr:
    """Null for a time before the network existed."""
    return pl.when(pl.col(clock) >= _FIRST_DAY).then(clock)


def _spread_of_old(times: pl.Expr) -> pl.Expr:
    return times.filter("old").max() - times.filter("old").min()
