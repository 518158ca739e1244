"""A small social network that is made up on the spot, by rules that are none of our models'."""

import numpy as np
import polars as pl

from coevolve_torch.storage.opening import read_trace
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.trace import Trace

_START, _DAY, _DAYS, _FOLLOWERS = 1_704_067_200, 86_400, 60, 6  # from 1 January 2024
_PASSED_ON, _FOLLOWED, _BY_CHANCE, _GENERATIONS = 0.1, 0.02, 0.15, 8


def made_up_trace(users: int, seed: int = 0) -> Trace:
    """Each user tweets about 15 times. Her first followers pass a post on, or follow its author, within hours."""
    random = np.random.default_rng(seed)
    fame = random.lognormal(0, 0.8, users)
    followers = (np.arange(users)[:, None] + random.integers(1, users, (users, _FOLLOWERS))) % users
    source = random.choice(users, 15 * users, p=fame / fame.sum())
    time, poster, parts = random.uniform(0, _DAYS * _DAY, len(source)), source, list[pl.DataFrame]()

    def add(kind: str, *columns: Array) -> None:
        parts.append(pl.DataFrame(columns, ["time", "user", "source"]).with_columns(kind=pl.lit(kind)))

    add("tweet", time, poster, source)
    for kind in ("retweet", "follow"):
        count = int(_BY_CHANCE * len(source))
        add(
            kind,
            random.uniform(0, _DAYS * _DAY, count),
            random.integers(users, size=count),
            random.choice(source, count),
        )
    for _ in range(_GENERATIONS):
        draws, delays = random.random((len(time), _FOLLOWERS)), random.exponential(3 * 3600, (len(time), _FOLLOWERS))
        seen: tuple[Array, ...] = (
            time[:, None] + delays,
            followers[poster],
            np.broadcast_to(source[:, None], draws.shape),
        )
        add("follow", *(column[draws > 1 - _FOLLOWED] for column in seen))
        time, poster, source = (column[draws < _PASSED_ON] for column in seen)
        add("retweet", time, poster, source)
    links = pl.DataFrame({"user": followers.ravel(), "source": np.arange(users).repeat(_FOLLOWERS)}).unique(
        maintain_order=True
    )
    follows, pair = pl.col("kind") == "follow", pl.struct("user", "source")
    events = pl.concat(parts).filter(
        pl.col("time") < _DAYS * _DAY, (pl.col("kind") == "tweet") | (pl.col("user") != pl.col("source"))
    )
    events = events.sort("time").join(
        links.with_columns(kind=pl.lit("follow")), on=["user", "source", "kind"], how="anti"
    )
    events = events.sort("time").filter(~follows | pair.is_first_distinct().over("kind"))
    listed = {"user": np.arange(users), "age": random.integers(18, 70, users)}
    stamped = events.with_columns(pl.col("time").cast(pl.Int64) + _START)
    return read_trace(stamped, links, listed, start=_START, end=_START + _DAYS * _DAY, time_format="s")
