"""Poisson points at the rate of a weighted signal, given a trace's events: their offspring, who excite nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.models.intensities.keyed import Parents, draw_keyed
from coevolve_torch.models.interface import WeightedSignal
from coevolve_torch.signals.audiences.audience import ACTOR, ANYONE
from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries
from coevolve_torch.support.arrays import Array, pair_key
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.indexing import CPU, as_arrays, as_tensors, rows_where
from coevolve_torch.trace.kinds import PAIR_KINDS, other_end
from coevolve_torch.trace.trace import Trace

# A point that came by a link has the followee in `via`, or else -1. `opened` tells that link's spell from later ones.
POINT = np.dtype(
    [("time", "f8"), ("user", "i4"), ("source", "i4"), ("via", "i4"), ("opened", "i4"), ("height", "f8"), ("key", "u8")]
)


class TooManyPoints(Exception):
    pass


class Draw(NamedTuple):
    """Points are wanted in (start, end], with heights up to `ceiling`. `salt` tells one draw from another.

    The parents are the trace's last events, which have these `keys`; without keys, all events and the steady rates.
    """

    start: float
    end: float
    salt: int
    ceiling: float = 1.0
    keys: Array | None = None
    limit: int = 1 << 31


class _Brood(NamedTuple):
    """Parents, with what their points inherit: each end, or None if it is drawn."""

    key: Array
    time: Array
    user: Array | None
    source: Array | None
    row: Array | None = None  # of the event, if followers hear it
    opened: Array | None = None  # of the spell, if that is the parent


class _Members(NamedTuple):
    """Who could be at the `end` that is drawn by weight, or at none; and each parent's range [low, high) among them.

    A follower is listed for each of her spells, with when it `opened`.
    """

    end: str
    users: Array
    opened: Array | None
    low: Array
    high: Array


class Emitter:
    """One signal on the host. It draws at each owner's largest weight, and thins to the one that applies."""

    def __init__(self, signal: WeightedSignal) -> None:
        self.term = signal.covariate
        self.offspring = signal.offspring
        self.slots = signal.slots.to(CPU)
        self.weights = on_host(signal.weights)
        self.decays = np.zeros(1) if signal.decays is None else on_host(signal.decays)
        self.shares = np.ones(len(self.decays)) if signal.shares is None else on_host(signal.shares)
        self.is_even = len(self.slots.keys) == 0 and self.slots.timeline is None and self.term.schedule is None
        self.bounds = self.weights
        if not self.is_even:  # one bound for all columns, so that the thinning need not know a point's
            self.bounds = np.zeros((self.slots.users, 1))
            np.maximum.at(self.bounds[:, 0], on_host(self.slots.owners), self.weights.max(1))

    def draw(self, trace: Trace, wanted: Draw, scale: float = 1.0) -> Array:
        """As POINT, at `scale` times the signal's rate. Pairs that are not at risk are still among them."""
        brood = self._brood(trace, wanted.keys)
        if not len(brood.key):
            return np.empty(0, POINT)
        ends = {"user": brood.user, "source": brood.source}
        drawn_end, members, opened, low, high = self._members(trace, brood)
        heights = self.bounds * self.shares
        side = self.slots.side
        weights = np.ones((len(members), len(self.decays)))
        owner = np.zeros(len(low), np.int64)
        if side == drawn_end:
            weights = heights[members]
            heights = np.ones((1, len(self.decays)))
        elif side != "shared":
            owner += getattr(brood, side)

        others = None  # where neither end is inherited, the second is drawn evenly
        if self.term.process in PAIR_KINDS and brood.user is None and brood.source is None:
            others = np.flatnonzero(trace.eligible(other_end(drawn_end), self.term.process))
            scale *= len(others)
        cumulative = np.zeros((len(self.decays), len(members) + 1))
        np.cumsum(weights.T, 1, out=cumulative[:, 1:])
        parents = Parents(brood.key, brood.time, owner, low, high)
        span = (float(wanted.start), float(wanted.end), float(wanted.ceiling))
        salt = np.uint64(wanted.salt)
        found = draw_keyed(parents, heights * scale, cumulative, self.decays, *span, salt, wanted.limit)
        if len(found) == wanted.limit:
            raise TooManyPoints

        points = np.empty(len(found), POINT)
        for name in ("time", "height", "key"):
            points[name] = found[name]
        for end, inherited in ends.items():
            if inherited is not None:
                points[end] = inherited[found["parent"]]
        points["via"] = -1
        if opened is not None:
            points["via"] = points["user"]
            points["opened"] = opened[found["place"]]
        elif brood.opened is not None:
            points["via"] = points["source"]
            points["opened"] = brood.opened[found["parent"]]
        if drawn_end:
            points[drawn_end] = members[found["place"]]
        if others is not None:
            points[other_end(drawn_end)] = others[(found["pick"] * len(others)).astype(np.int64)]
        if self.term.process not in PAIR_KINDS:
            points["source"] = points["user"]
        return points if self.is_even else points[found["luck"] < self._share_of_bound(trace, points, found["column"])]

    def _brood(self, trace: Trace, keys: Array | None) -> _Brood:
        is_whole = keys is None
        if keys is None:
            keys = np.arange(len(trace), dtype=np.uint64)
        first = len(trace) - len(keys)
        if not self.offspring.spontaneous:
            new = np.flatnonzero(np.isin(trace.kind[first:], self.term.kinds))
            rows = first + new
            user, source = (_inherited(trace, role, rows) for role in self.offspring[:2])
            return _Brood(keys[new], trace.time[rows], user, source, rows if self.offspring.to_followers else None)
        if self.term.process != "unfollow":
            return _Brood(np.zeros(int(is_whole), np.uint64), np.zeros(int(is_whole)), None, None)

        spells = trace.spells  # a steady rate of unfollows runs on each link
        chosen = np.arange(len(spells.user)) if is_whole else np.flatnonzero(spells.opened > first)
        user = spells.user[chosen]
        source = spells.source[chosen]
        begin = spells.begin[chosen]
        key = pair_key(user, source).astype(np.uint64) ^ begin.view(np.uint64).byteswap()
        return _Brood(key, begin, user, source, opened=spells.opened[chosen])

    def _members(self, trace: Trace, brood: _Brood) -> _Members:
        if self.offspring.to_followers:
            poster, row = as_tensors((brood.user, np.asarray(brood.row, np.int32)), CPU)
            spell, low, high = as_arrays(trace.columns.network.followers_so_far(poster, row))
            spells = trace.spells
            return _Members("user", spells.user[spell], spells.opened[spell], low.astype(int), high.astype(int))
        free = [end for end in ("user", "source") if getattr(brood, end) is None]
        low = np.zeros(len(brood.key), np.int64)
        if not free:
            return _Members("", np.zeros(1, np.int64), None, low, low + 1)
        end = self.slots.side if self.slots.side in free else free[0]
        members = np.flatnonzero(trace.eligible(end, self.term.process))
        return _Members(end, members, None, low, low + len(members))

    def _share_of_bound(self, trace: Trace, points: Array, column: Array) -> Array:
        pairs = as_queries(trace, points, CPU)
        via = on_device(points["via"].copy(), CPU)
        slot = on_host(self.slots.of_pairs(pairs.user, pairs.source, pairs.time, via))
        if self.term.schedule is not None:
            column = on_host(self.term.schedule.column_at(History(trace).index, pairs))
        weight = self.weights[slot, np.minimum(column, self.weights.shape[1] - 1)]
        return weight / self.bounds[on_host(self.slots.owner(pairs.user, pairs.source)), 0]


def _inherited(trace: Trace, role: int, rows: Array) -> Array | None:
    if role == ANYONE:
        return None
    return (trace.user if role == ACTOR else trace.source)[rows]


def draw_all(emitters: Sequence[Emitter], scales: Sequence[float], trace: Trace, wanted: Draw) -> Array:
    """The points of a sum of signals."""
    salts = np.random.SeedSequence(wanted.salt).generate_state(len(emitters), np.uint64)
    parts = [np.empty(0, POINT)]
    room = wanted.limit
    for emitter, scale, salt in zip(emitters, scales, salts, strict=True):
        parts.append(emitter.draw(trace, wanted._replace(salt=salt, limit=room), scale))
        room -= len(parts[-1])
    return np.concatenate(parts)


def as_queries(trace: Trace, points: Array, device: torch.device) -> Queries:
    ordinal = np.searchsorted(trace.time, points["time"]).astype(np.int32)
    return Queries(
        *as_tensors((points["user"].copy(), points["source"].copy(), points["time"].copy(), ordinal), device)
    )


def possible(history: History, process: str, points: Array) -> tuple[Tensor, Queries]:
    """The rows and the pairs of the points that are at risk, and whose link, if they came by one, still holds."""
    pairs = as_queries(history.trace, points, history.device)
    able = history.at_risk(process, pairs)
    if history.network.has_endings:
        via, opened = as_tensors((points["via"].copy(), points["opened"].copy()), history.device)
        since = history.linked_since(pairs._replace(source=via.clamp(min=0)))
        able &= (via < 0) | (since == opened)
    rows = rows_where(able)
    return rows, pairs.take(rows)
