"""Two-mode logs: users act, and items are acted on. An item's id carries a prefix, so that no user has the same."""

from dataclasses import replace

import numpy as np
import polars as pl

from coevolve_torch.reading.log import Log, are_paired
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.messages import Setting
from coevolve_torch.trace.kinds import ITEM, UNFOLLOW
from coevolve_torch.trace.trace import are_items


def as_items(ids: pl.Series) -> pl.Series:
    return (ITEM + ids.str.strip_prefix(ITEM)).alias(ids.name)


def with_items(ids: pl.Series, users: Array, items: Array) -> tuple[pl.Series, Array, Array]:
    """New ids, and the positions among them of those who were used as users and as items."""
    acting, users = np.unique(users, return_inverse=True)
    acted_on, items = np.unique(items, return_inverse=True)
    renamed = pl.concat([ids.gather(acting), as_items(ids.gather(acted_on))])
    return renamed, users.astype(np.int32), (items + len(acting)).astype(np.int32)


def in_two_modes(log: Log) -> Log:
    """The sources of retweets and follows become items."""
    paired = are_paired(log.kind)
    ids, user, items = with_items(log.ids, log.user, log.source[paired])
    source = user.copy()
    source[paired] = items
    item_acts = are_items(ids)[user] & (log.kind <= UNFOLLOW)  # it may join and leave
    if item_acts.any():
        place = log.place(int(np.argmax(item_acts)))
        raise CoevolveError(f"{place}: an item cannot act. Set ", Setting("data.two_mode", False), ".")
    return replace(log, ids=ids, user=user, source=source, two_mode=True)
