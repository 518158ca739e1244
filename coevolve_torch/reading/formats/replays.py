"""Telling the records that a Jetstream server replayed from those that it saw being made.

A line's time is when the server saw it. A record has up to three times of its own: its key's, which the account's host
usually sets; its commit's, which the host always sets; and `createdAt`, which is whatever the client says.
"""

from datetime import UTC, datetime, timedelta

import polars as pl

from coevolve_torch.reading.formats.format import capture_time
from coevolve_torch.trace.tally import Tally

SYNC, ACTIVE = "#sync", "#active"  # kinds of record that are evidence, and no events
_LATE, _BATCH, _STEADY = timedelta(minutes=10), timedelta(minutes=1), timedelta(seconds=5)
_FIRST_DAY = datetime(2022, 11, 1, tzinfo=UTC)  # of the network


def settle(frame: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    evidence = pl.col("kind").is_in([SYNC, ACTIVE])
    tally.add("other_records", frame.filter(evidence).height)
    frame = _with_own_times(frame)
    acts = ~pl.col("replayed") & ~pl.col("kind").is_in(["leave", "unfollow", SYNC])
    latest = pl.col("time").filter(acts).max().over("user")
    returned = (pl.col("kind") == "leave") & (pl.col("time") < latest).fill_null(False)  # as after a move to a new host
    tally.add("returned_accounts", frame.filter(returned).height)
    return frame.filter(~returned & ~evidence)


def _with_own_times(frame: pl.DataFrame) -> pl.DataFrame:
    seen, parts = pl.col("time"), pl.col("clocks").str.splitn("|", 3)
    found = frame.with_columns(
        capture_time(parts.struct[at]).alias(name) for at, name in enumerate(("keyed", "committed", "claimed"))
    )
    keyed, claimed = (pl.when(pl.col(name) >= _FIRST_DAY).then(name) for name in ("keyed", "claimed"))
    own = pl.coalesce(keyed, claimed)
    found = found.with_columns(
        own=own, old=((seen - own > _LATE) & ~(claimed - seen).abs().le(_LATE).fill_null(False)).fill_null(False)
    )

    def of_old(summary: pl.Expr) -> pl.Expr:
        return summary.filter("old")

    def spread(times: pl.Expr) -> pl.Expr:
        return (of_old(times).max() - of_old(times).min()).over("user")

    lag, synced = seen - pl.col("own"), (pl.col("kind") == SYNC).any().over("user")
    # A wrong clock lags by the same all the time, whereas a replay brings records of many ages at once.
    steady = (spread(lag) < _STEADY) & (spread(seen) > 2 * _STEADY)
    batch = (of_old(lag).max() - of_old(lag).min()).over("user", seen.dt.truncate(_BATCH)) > _BATCH
    # Apps set the keys of posts themselves, so a lone old post in a fresh commit says only that a clock is wrong.
    by_client = (pl.col("kind") == "tweet") & (seen - pl.col("committed") < _BATCH).fill_null(False)
    trusted = keyed.is_not_null() & ~by_client
    found = found.with_columns(replayed=(pl.col("old") & (synced | ~steady & (trusted | batch))).fill_null(False))
    return found.with_columns(time=pl.when("replayed").then("own").otherwise("time")).select(*frame.columns, "replayed")
