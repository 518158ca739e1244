"""Fetching candidates: the few hundred users who are worth scoring for a question, however many there are."""

import numpy as np

from coevolve_torch.models.multiplicative.history import Contacts, History
from coevolve_torch.models.multiplicative.walks import latest_contacts
from coevolve_torch.signals.candidates import Asked, given_end
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled, lean
from coevolve_torch.trace.kinds import KINDS, other_end

FETCHED = 500
_DIRECT, _STEP, _THIRD_STEP, _EVENTS = 500, 40, 4, 2000


def fetch(history: History, process: str, asked: Asked) -> Array:
    """Shape (questions, FETCHED), padded with -1: those whom short walks reach, and who were busy lately or ever."""
    trace, end = history.trace, other_end(given_end(process))
    event = history.index.streams((KINDS.index(process),), "everyone").event
    busy, able = history.once(("busy", process), lambda: (getattr(trace, end)[event], trace.eligible(end, process)))
    earlier = np.searchsorted(event, asked.ordinal)
    return _fetch(history.meetings, history.acquaintances, asked.who, asked.ordinal, busy, earlier, able)


@lean
def _vote(votes: Array, voted: Array, count: int, user: int, weight: float) -> int:
    voted[count] = user
    count += votes[user] == 0
    votes[user] += weight
    return count


@lean
def _walk(contacts: Contacts, who: int, ordinal: int, votes: Array, voted: Array, count: int) -> int:
    last, size = latest_contacts(contacts, who, ordinal, _DIRECT)
    for back in range(size):
        first, weight = contacts.other[last - back], 1 / (2 + back)
        count = _vote(votes, voted, count, first, 1000 * weight)
        end, onward = latest_contacts(contacts, first, ordinal, _STEP if back < _STEP else 0)
        for step in range(onward):
            second = contacts.other[end - step]
            count = _vote(votes, voted, count, second, 100 * weight / (2 + step))
            far, further = latest_contacts(contacts, second, ordinal, _THIRD_STEP if step < _THIRD_STEP else 0)
            for third in range(further):
                count = _vote(votes, voted, count, contacts.other[far - third], 10 * weight / (2 + step))
    return count


@compiled
def _fetch(
    met: Contacts, known: Contacts, who: Array, ordinal: Array, busy: Array, earlier: Array, able: Array
) -> Array:
    fetched, votes = np.full((len(who), FETCHED), -1, np.int32), np.zeros(len(able))
    voted = np.empty(2 * (_DIRECT + _STEP * (_STEP + _THIRD_STEP**2) + _EVENTS) + 1, np.int32)
    for query in range(len(who)):
        count = _walk(met, who[query], ordinal[query], votes, voted, 0)
        count = _walk(known, who[query], ordinal[query], votes, voted, count)
        size = min(earlier[query], _EVENTS)
        for back in range(size):
            count = _vote(votes, voted, count, busy[earlier[query] - 1 - back], 100 / (100 + back))
            count = _vote(votes, voted, count, busy[back * earlier[query] // size], 0.05)
        found = voted[:count][able[voted[:count]]]
        best = found[np.argsort(-votes[found], kind="mergesort")[:FETCHED]]
        fetched[query, : len(best)] = best
        votes[voted[:count]] = 0
    return fetched
