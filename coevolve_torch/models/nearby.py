"""Fetching candidates: the few hundred users who are worth scoring for a question, however many there are.

Users get votes from short walks over the asker's latest contacts, and for having been busy. Compiled code counts them,
on the CPU.
"""

import numpy as np
from torch import Tensor

from coevolve_torch.signals.graph.contacts import Contacts
from coevolve_torch.signals.graph.walks import latest_contacts
from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Asked, sought_end
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled, lean
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.indexing import search, take
from coevolve_torch.trace.kinds import KINDS

FETCHED = 500
# How far the walks fan out at each step, and how many events are looked at. These bound a question's cost.
_FIRST_STEP = 500
_SECOND_STEP = 40
_THIRD_STEP = 4
_EVENTS = 2000
# Each kind of vote is worth a tenth of the one before, so that nearer users mostly come first.
_FIRST_VOTE = 1000
_SECOND_VOTE = 100
_THIRD_VOTE = 10
_RECENT_EVENTS = 100  # after so many, the vote for having been busy has fallen from 1 to a half
_EVER_VOTE = 0.05


def fetch(history: History, process: str, asked: Asked) -> tuple[Tensor, Tensor]:
    """Up to FETCHED candidates for each question, as (question, candidate)."""
    end = sought_end(process)
    event = history.index.streams((KINDS.index(process),), "everyone").event
    busy = history.once(("busy", process), lambda: on_host(take(history.columns.end(end), event)))
    able = history.once(("able", process), lambda: history.trace.eligible(end, process).copy())
    earlier = on_host(search(event, asked.ordinal))
    met, known = history.contacts_on_host
    fetched = _fetch(met, known, on_host(asked.who), on_host(asked.ordinal), busy, earlier, able)
    question, place = np.nonzero(fetched >= 0)
    return on_device(np.ascontiguousarray(question), history.device), on_device(
        fetched[question, place], history.device
    )


@lean
def _vote(votes: Array, voted: Array, count: int, user: int, weight: float) -> int:
    """`voted` lists the `count` users who have any votes. Returns the new count."""
    voted[count] = user
    count += votes[user] == 0
    votes[user] += weight
    return count


@lean
def _walk(contacts: Contacts[Array], who: int, ordinal: int, votes: Array, voted: Array, count: int) -> int:
    last, size = latest_contacts(contacts, who, ordinal, _FIRST_STEP)
    for back in range(size):
        first = contacts.other[last - back]
        weight = 1 / (2 + back)
        count = _vote(votes, voted, count, first, _FIRST_VOTE * weight)
        end, onward = latest_contacts(contacts, first, ordinal, _SECOND_STEP if back < _SECOND_STEP else 0)
        for step in range(onward):
            second = contacts.other[end - step]
            count = _vote(votes, voted, count, second, _SECOND_VOTE * weight / (2 + step))
            far, further = latest_contacts(contacts, second, ordinal, _THIRD_STEP if step < _THIRD_STEP else 0)
            for third in range(further):
                count = _vote(votes, voted, count, contacts.other[far - third], _THIRD_VOTE * weight / (2 + step))
    return count


@compiled
def _fetch(
    met: Contacts[Array], known: Contacts[Array], who: Array, ordinal: Array, busy: Array, earlier: Array, able: Array
) -> Array:
    """Shape (questions, FETCHED), padded with -1. `busy` is who had each event, and `earlier` how many each may see."""
    fetched = np.full((len(who), FETCHED), -1, np.int32)
    votes = np.zeros(len(able))
    most_votes = 2 * (_FIRST_STEP + _SECOND_STEP * (_SECOND_STEP + _THIRD_STEP**2) + _EVENTS)
    voted = np.empty(most_votes + 1, np.int32)
    for question in range(len(who)):
        count = _walk(met, who[question], ordinal[question], votes, voted, 0)
        count = _walk(known, who[question], ordinal[question], votes, voted, count)
        seen = earlier[question]
        size = min(seen, _EVENTS)
        for back in range(size):
            count = _vote(votes, voted, count, busy[seen - 1 - back], _RECENT_EVENTS / (_RECENT_EVENTS + back))
            count = _vote(votes, voted, count, busy[back * seen // size], _EVER_VOTE)
        found = voted[:count][able[voted[:count]]]
        best = found[np.argsort(-votes[found], kind="mergesort")[:FETCHED]]
        fetched[question, : len(best)] = best
        votes[voted[:count]] = 0
    return fetched
