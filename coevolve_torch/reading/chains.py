"""Reposts that name a post: each is followed up its chain to the original author."""

from dataclasses import replace

import numpy as np
import polars as pl

from coevolve_torch.reading.log import Log
from coevolve_torch.trace.kinds import RETWEET
from coevolve_torch.trace.tally import Tally


def with_originals(log: Log, tally: Tally) -> Log:
    """Drop repeated posts, and reposts whose chain breaks off. Parents are kept where the table knows them."""
    if log.posts is None:
        return log
    first = (
        log.posts["post"].is_null()
        | log.posts.with_columns(kind=log.kind)
        .select(pl.struct("post", "kind", user=log.ids.gather(log.user)).is_first_distinct())
        .to_series()
    )
    tally.add("repeated_records", len(first) - int(first.sum()))
    log = log if first.all() else log.take(first.arg_true().to_numpy())
    assert log.posts is not None
    posts = log.posts.with_row_index("row")
    named = (
        posts.drop_nulls("post").sort(pl.col("refers").is_not_null(), maintain_order=True).unique("post", keep="first")
    )
    found = posts.join(named.select(refers="post", parent="row"), on="refers", how="left", maintain_order="left")
    parent = np.where(log.kind == RETWEET, found["parent"].cast(pl.Int32).fill_null(-1).to_numpy(), np.int32(-1))
    origin = np.where((log.source < 0) & (parent >= 0), parent, np.arange(len(parent)))
    for _ in range(len(parent).bit_length()):  # each pass doubles how far up the chains it has looked
        if np.array_equal(origin, origin := origin[origin]):
            break
    direct = posts["direct"].fill_null(False).to_numpy()
    log = replace(
        log,
        source=log.source[origin],
        posts=None,
        parent=np.where(direct, parent, np.int32(-1)) if direct.any() else log.parent,
    )
    tally.flag("missing_originals", log.source < 0, log.place)
    return log if (log.source >= 0).all() else log.take(np.flatnonzero(log.source >= 0))
