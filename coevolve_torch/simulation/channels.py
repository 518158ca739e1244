"""A model as flat arrays for the event loop: one channel for each exponential or bin of each term."""

from typing import Any, NamedTuple

import numpy as np
import torch

from coevolve_torch.models.interface import Simulating, WeightedSignal
from coevolve_torch.signals.audiences.audience import ANYONE, Offspring
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import kernel
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import KINDS, PAIR_KINDS
from coevolve_torch.trace.trace import Trace

SIDES = ("shared", "user", "source")
SHARED, OF_USER, OF_SOURCE = range(len(SIDES))

# Candidates are drawn at `share` times an owner's bound, and thinned to the true weight if that can be lower.
# `bounds`, `alias`, `weights`, `keys` and `calendar` are where the channel's part of each flat array starts.
CHANNEL = np.dtype(
    [
        *((name, "f8") for name in ("decay", "share", "total", "threshold", "from_age", "to_age")),
        *((name, "i8") for name in ("process", "side", "bounds", "alias", "sums", "weights", "owned")),
        *((name, "i8") for name in ("keys", "keys_end", "by_path", "timed", "calendar", "calendar_end", "bin")),
        *((name, "i8") for name in Offspring._fields),
    ]
)


class Channels(NamedTuple):
    """`listeners[kind]` lists the channels that an event of that kind excites, then -1."""

    rows: Array
    listeners: Array
    bounds: Array
    alias: Array
    weights: Array
    keys: Array
    calendar: Array
    bins: Array
    epoch_offsets: Array
    epoch_since: Array


class _Flat:
    def __init__(self, empty: Array) -> None:
        self.parts, self.size = [empty], 0

    def add(self, values: Array) -> int:
        self.parts.append(values)
        self.size += len(values)
        return self.size - len(values)


@torch.no_grad()
def build_channels(
    model: Simulating, trace: Trace, begin: float, end: float, gain: Array | None = None
) -> tuple[Channels, Array]:
    """The channels, and the (users, columns) bounds to add up along follower lists. `gain` scales users' tweets."""
    numbers, indices = np.empty(0), np.empty(0, np.int64)
    empties = {"bounds": numbers, "alias": np.empty((0, 2)), "weights": numbers, "keys": indices}
    flat = {name: _Flat(empty) for name, empty in (empties | {"calendar": numbers, "bins": indices}).items()}
    rows, kinds, summed = [], [], [np.empty((len(trace.ids), 0))]
    epochs = (indices, numbers)
    for signal in model.excitations(trace):
        term, slots, table = signal.covariate, signal.slots, signal.weights.cpu().numpy()
        if not np.isfinite(table).all():
            raise CoevolveError(f"The weights of {term.name} are not finite. Check its features, or fit again.")
        side, owners = slots.side, slots.owners
        if gain is not None and term.process == "tweet":
            side, owners = "user", np.arange(slots.users) if side == "shared" else owners
            table = table * gain[owners, None]
        if slots.offsets is not None and slots.since is not None:
            epochs = (slots.offsets, slots.since)
        offspring = term.audience.offspring
        if term.process not in PAIR_KINDS:  # the event's one user is whichever end is known
            offspring = offspring._replace(user=(known := max(offspring.user, offspring.source)), source=known)
        common = {"process": KINDS.index(term.process), **offspring._asdict()}
        common |= {
            "side": SIDES.index(side),
            "owned": slots.owned,
            "by_path": slots.by_path,
            "timed": slots.since is not None,
        }
        common |= {"keys": flat["keys"].add(slots.keys), "keys_end": flat["keys"].size}
        for weights, variants in zip(table.T, _variants(signal, trace, begin, end, flat), strict=True):
            if not weights.any():
                continue
            bounds, place = weights, {"weights": -1, "alias": -1, "sums": -1}
            if len(slots.keys) or slots.since is not None:
                np.maximum.at(bounds := np.zeros(slots.users), owners, weights)
                place["weights"] = flat["weights"].add(weights)
            place["bounds"] = flat["bounds"].add(bounds)
            if offspring.to_followers and side == "user":
                place["sums"] = len(summed) - 1
                summed.append(bounds[:, None])
            elif side != "shared" and getattr(offspring, side) == ANYONE:
                place["alias"] = flat["alias"].add(_alias_table(np.ascontiguousarray(bounds)))
            for variant in variants:
                rows.append({"share": 1.0, "to_age": np.inf, "total": bounds.sum(), **common, **place, **variant})
                kinds.append(() if offspring.spontaneous else term.kinds)
    records = np.array([tuple(row.get(name, 0) for name in CHANNEL.names or ()) for row in rows], CHANNEL)
    idle = np.flatnonzero(records["shortfall"])
    records["bin"][idle] = np.arange(len(idle))  # its column of activity
    listeners = np.full((len(KINDS), len(rows) + 1), -1)
    for kind in range(len(KINDS)):
        excited = [channel for channel, counted in enumerate(kinds) if kind in counted]
        listeners[kind, : len(excited)] = excited
    arrays = (records, listeners, *(np.concatenate(one.parts) for one in flat.values()), *epochs)
    return Channels(*arrays), np.hstack(summed)


def _variants(
    signal: WeightedSignal, trace: Trace, begin: float, end: float, flat: dict[str, _Flat]
) -> list[list[dict[str, Any]]]:
    """For each column of weights, what sets its channels apart."""
    term, decays, shares = signal.covariate, signal.decays, signal.shares
    if decays is not None:
        if shares is None:
            return [[{"decay": decay, "threshold": term.threshold}] for decay in decays.tolist()]
        return [
            [{"decay": decay, "share": share} for decay, share in zip(decays.tolist(), shares.tolist(), strict=True)]
        ]
    if (schedule := term.schedule) is None:
        return [[{}]]
    if schedule.ages:
        edges = (0.0, *schedule.ages, np.inf)
        return [[{"from_age": edges[at], "to_age": edges[at + 1]}] for at in range(len(edges) - 1)]
    if schedule.period and not np.isfinite(end):
        raise CoevolveError("A model with a rhythm needs a calendar. Give the simulation an end.")
    starts, bins = schedule.segments(trace, begin, end)
    flat["bins"].add(bins)
    place = {"calendar": flat["calendar"].add(starts), "calendar_end": flat["calendar"].size}
    return [[{**place, "bin": column}] for column in range(len(schedule.labels()))]


def _alias_table(weights: Array) -> Array:
    """Walker's table: row k holds the chance of keeping k, and the index to take otherwise."""
    table = np.empty((len(weights), 2))
    with np.errstate(invalid="ignore"):
        table[:, 0], table[:, 1] = weights / np.cumsum(weights)[-1] * len(weights), np.argmax(weights)
    _pair_off(table, np.empty(len(weights), np.int64))
    return table


@kernel
def _pair_off(table: Array, stack: Array) -> None:
    size = len(table)
    small, large = 0, size  # two stacks that grow from the ends
    for index in range(size):
        if table[index, 0] < 1:
            stack[small], small = index, small + 1
        else:
            stack[large - 1], large = index, large - 1
    while small > 0 and large < size:
        short, donor = stack[small - 1], stack[large]
        table[short, 1] = donor
        table[donor, 0] -= 1 - table[short, 0]
        if table[donor, 0] < 1:
            stack[small - 1], large = donor, large + 1
        else:
            small -= 1
