"""Reposts that name a post: each is followed up its chain to the original author."""

from dataclasses import replace

import numpy as np
import polars as pl

from coevolve_torch.reading.log import Log
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.kinds import RETWEET
from coevolve_torch.trace.tally import Tally


def with_originals(log: Log, tally: Tally) -> Log:
    """Drop repeated posts, and reposts whose chain breaks off. Parents are kept where the table knows them."""
    if log.posts is None:
        return log
    log = _without_repeats(log, log.posts, tally)
    assert log.posts is not None
    parent = np.where(log.kind == RETWEET, _rows_referred_to(log.posts), np.int32(-1))
    direct = log.posts["direct"].fill_null(False).to_numpy()
    log = replace(
        log,
        source=log.source[_origins(parent, log.source)],
        posts=None,
        parent=np.where(direct, parent, np.int32(-1)) if direct.any() else log.parent,
    )
    lost = log.source < 0
    tally.flag("missing_originals", lost, log.place)
    return log.keep(~lost)


def _without_repeats(log: Log, posts: pl.DataFrame, tally: Tally) -> Log:
    record = pl.struct("post", "kind", user=log.ids.gather(log.user))
    is_first = posts.with_columns(kind=log.kind).select(record.is_first_distinct()).to_series()
    kept = (posts["post"].is_null() | is_first).to_numpy()
    tally.add("repeated_records", int(np.count_nonzero(~kept)))
    return log.keep(kept)


def _rows_referred_to(posts: pl.DataFrame) -> Array:
    """For each row, the row of the post that it refers to, or -1. Of rows with one id, an original wins."""
    posts = posts.with_row_index("row")
    originals_first = posts.drop_nulls("post").sort(pl.col("refers").is_not_null(), maintain_order=True)
    row_of_post = originals_first.unique("post", keep="first").select(refers="post", parent="row")
    found = posts.join(row_of_post, on="refers", how="left", maintain_order="left")
    return found["parent"].cast(pl.Int32).fill_null(-1).to_numpy()


def _origins(parent: Array, source: Array) -> Array:
    """For each row, the nearest row up its chain that knows its source, or else where the chain breaks off."""
    origin = np.where((source < 0) & (parent >= 0), parent, np.arange(len(parent)))
    for _ in range(len(parent).bit_length()):  # each pass doubles how far up the chains it has looked
        further = origin[origin]
        if np.array_equal(origin, further):
            break
        origin = further
    return origin
