"""Cutting questions into runs that fit the memory which a ranking may use."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.queries import Asked
from coevolve_torch.support.budget import budget
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.indexing import bounded_runs
from coevolve_torch.support.memory import free_memory

_FLOAT_BYTES = 8
_ENTRY_BYTES = 400  # of a listed candidate, with its slice and its values at a few decays
_PARTS = 4  # of a budget: the scores of a run, the entries of a run, the carried sums, and all else
_MOST_SCORES = 25_000_000  # 200 MB; more are hardly quicker
_MOST_ENTRIES = 1 << 18  # more would fall out of the cache
_CARRIED_FOR_EACH_USER = 108  # numbers: with six decays, the sums of the 18 busiest sources
_FEWEST_CARRIED = 1 << 24  # numbers, so that among few users every busy source has room
_ALWAYS_FREE = 1 << 27  # bytes, for which it is not worth the time to ask the system
_MOST_QUESTIONS = 256
_MOST_FRESH_EVENTS = 2048  # within a run, each of which is added to each later question by itself


def _affordable(most: int, bytes_each: int, device: torch.device) -> int:
    """How many things fit in one part of the budget, or without one, of the memory that is free."""
    room = budget()
    if room is None and most * bytes_each <= _ALWAYS_FREE:
        return most
    if room is None:
        room = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else free_memory()
    return int(min(most, room // (_PARTS * bytes_each)))


def rows_to_carry(users: int, device: torch.device) -> int:
    """How many numbers may be kept for every user, from one run to the next."""
    return _affordable(max(_CARRIED_FOR_EACH_USER * users, _FEWEST_CARRIED), _FLOAT_BYTES, device) // users


def runs_of_scores(asked: Asked, users: int, breaks: Tensor | None = None) -> Iterator[slice]:
    """For scores of all users. A run has few events within it, and none of the sorted `breaks` in time."""
    time = on_host(asked.time)
    ordinal = on_host(asked.ordinal)
    limits = np.append([] if breaks is None else on_host(breaks), np.inf)
    most = min(min(len(time), _MOST_QUESTIONS) * users, _MOST_SCORES)
    size = max(_affordable(most, _FLOAT_BYTES, asked.who.device) // users, 1)
    start = 0
    while start < len(time):
        still_fresh = np.searchsorted(ordinal, ordinal[start] + _MOST_FRESH_EVENTS, "right")
        next_break = limits[np.searchsorted(limits, time[start])]
        stop = int(min(start + size, still_fresh, np.searchsorted(time, next_break, "right")))
        yield slice(start, stop)
        start = stop


def runs_of_entries(work: Tensor) -> Iterator[slice]:
    """For lists of candidates, of which each question has about as many as its `work`."""
    return bounded_runs(work + 1, max(_affordable(_MOST_ENTRIES, _ENTRY_BYTES, work.device), 1))
