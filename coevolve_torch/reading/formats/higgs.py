"""SNAP's Higgs activity list: two users, a time, and RT, MT or RE."""

from dataclasses import replace

import numpy as np
import polars as pl

from coevolve_torch.reading.formats.format import TableFormat, coded_kinds, timed_log
from coevolve_torch.reading.log import Log
from coevolve_torch.reading.tables.columns.profiles import Profile
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.table import Table, by_position
from coevolve_torch.trace.kinds import RETWEET, TWEET


def _detect(table: Table, reading: Reading) -> bool:
    frame = table.frame
    if frame.width != 4 or table.has_header or reading.columns:
        return False
    codes = frame.to_series(3).cast(pl.String).head(20).str.strip_chars().str.to_uppercase().is_in(["RT", "MT", "RE"])
    return codes.sum() > len(codes) / 2 and not (
        reading.kinds or (Profile(table, frame.columns[0]).is_unix and not Profile(table, frame.columns[2]).is_unix)
    )


def _read(table: Table, reading: Reading) -> Log:
    table = by_position(table, ("user", "source", "time", "kind"))
    log = timed_log(table, reading, coded_kinds(table, "kind", {"RT": RETWEET, "MT": TWEET, "RE": TWEET}).to_numpy())
    log = replace(log, source=np.where(log.kind == TWEET, log.user, log.source))
    # A post has a row for each user whom it names, so one user's rows at one second are one post.
    rows = pl.DataFrame({"user": log.user, "time": log.stamps.values, "retweet": log.kind == RETWEET})
    first = pl.struct("user", "time").is_first_distinct() & ~pl.col("retweet").any().over("user", "time")
    kept = rows.select(pl.col("retweet") | first).to_series().to_numpy()
    reading.tally.add("same_post", int((~kept).sum()))
    return log if kept.all() else log.take(np.flatnonzero(kept))


FORMAT = TableFormat(_detect, _read)
