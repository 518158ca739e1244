"""Poisson points whose randomness is a function of their parent's key, so that drawing again gives the same ones.

A parent's points lie along an axis on which each possible member has a length equal to her weight. So a further member
adds points and moves none. They also have a height, and are drawn in bands of it, so a higher bound moves none either.
"""

import math
from typing import NamedTuple

import numpy as np

from coevolve_torch.support.arrays import Array, doubled
from coevolve_torch.support.compiled import compiled, lean

_BAND = 4.0  # each band of heights ends this many times as high as the one below
_FADED = 45.0  # time constants, after which less than 1e-19 of a parent's offspring are to come
DRAWN = np.dtype(
    [
        ("time", "f8"),
        ("parent", "i8"),
        ("place", "i8"),  # of its member
        ("column", "i8"),  # of its decay
        ("height", "f8"),
        ("key", "u8"),
        ("pick", "f8"),  # two uniform draws for the caller
        ("luck", "f8"),
    ]
)


class Parents(NamedTuple):
    """Each has the factor of its row of `owner`, and may pick the members [low, high); all of shape (parents,)."""

    key: Array
    time: Array
    owner: Array
    low: Array
    high: Array


@lean
def _mixed(state: np.uint64) -> np.uint64:
    """One step of SplitMix64."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@lean
def _uniform(state: np.uint64, which: int) -> float:
    """Strictly between 0 and 1."""
    return ((_mixed(state ^ np.uint64(which)) >> np.uint64(12)) + 0.5) / 2.0**52


@compiled
def draw_keyed(
    parents: Parents,
    factors: Array,
    cumulative: Array,
    decays: Array,
    start: float,
    end: float,
    ceiling: float,
    salt: np.uint64,
    limit: int,
) -> Array:
    """Points in (start, end] with heights up to `ceiling`, as DRAWN; at most `limit` of them.

    For each decay, a member's rate is factor × weight × exp(−decay × age) for each unit of height. `factors` is
    (owners, decays), and `cumulative` (decays, members + 1) has the running sums of the weights.
    """
    found = np.empty(64, DRAWN)
    count = 0
    for parent in range(len(parents.key)):
        first = max(parents.time[parent], start)
        low = parents.low[parent]
        high = parents.high[parent]
        if first >= end or low == high:
            continue
        of_parent = _mixed(_mixed(parents.key[parent]) ^ salt)
        for column in range(len(decays)):
            decay = decays[column]
            age = decay * (first - parents.time[parent]) if decay else 0.0
            if age > _FADED:
                continue
            sums = cumulative[column]
            width = sums[high] - sums[low]
            within = -math.expm1(-decay * (end - first))
            mass = math.exp(-age) * within / decay if decay else end - first
            density = factors[parents.owner[parent], column] * mass
            if not density * width > 0:
                continue
            band = _mixed(of_parent + np.uint64(column))
            floor = 0.0
            while floor < ceiling:
                thickness = max(floor * _BAND, 1.0) - floor
                band = _mixed(band)
                state = _mixed(~band)
                along = _uniform(state, 1)
                if along < density * thickness * width:  # which spares most parents a logarithm
                    along = -math.log1p(-along) / (density * thickness)
                    while along < width:
                        height = floor + thickness * _uniform(state, 2)
                        if height < ceiling:
                            if count == limit:
                                return found[:count]
                            if count == len(found):
                                found = doubled(found)
                            share = _uniform(state, 3)
                            delay = -math.log1p(-share * within) / decay if decay else share * (end - first)
                            place = low + np.searchsorted(sums[low + 1 : high], sums[low] + along, "right")
                            point = found[count]
                            point.time = min(max(first + delay, np.nextafter(first, np.inf)), end)
                            point.parent = parent
                            point.place = place
                            point.column = column
                            point.height = height
                            point.key = state
                            point.pick = _uniform(state, 4)
                            point.luck = _uniform(state, 5)
                            count += 1
                        state = _mixed(state)
                        along -= math.log1p(-_uniform(state, 1)) / (density * thickness)
                floor += thickness
    return found[:count]
