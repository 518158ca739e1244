"""How close two users are: the chances that random walks from each, over their latest contacts, meet.

Compiled code walks them, on the CPU.
"""

import numpy as np
from torch import Tensor

from coevolve_torch.signals.graph.contacts import Contacts
from coevolve_torch.signals.queries import Queries
from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import compiled, lean
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.indexing import as_arrays
from coevolve_torch.support.threads import in_torchs_threads

# The steps taken from the user and from the source, for each column.
STEPS = ((1, 0), (2, 0), (0, 1), (1, 1), (2, 1), (0, 2), (1, 2), (2, 2))
_PAIRS_PER_THREAD = 1 << 13


def meeting_chances(contacts: Contacts[Array], weights: Array, pairs: Queries) -> Tensor:
    """Shape (pairs, STEPS). A step goes to the n-th latest contact with a chance in proportion to `weights[n]`.

    So a pair costs at most len(weights)², however many contacts its users have.
    """
    shares = (1 / np.append(1, np.cumsum(weights))).astype(np.float32)  # by the number of contacts
    user, source, _, ordinal = as_arrays(pairs)

    def walk(start: int) -> Array:
        part = slice(start, start + _PAIRS_PER_THREAD)
        return _meet(contacts, weights, shares, user[part], source[part], ordinal[part])

    parts = in_torchs_threads(walk, range(0, len(user), _PAIRS_PER_THREAD))
    return on_device(np.concatenate([np.empty((0, len(STEPS)), np.float32), *parts]), pairs.user.device)


@lean
def latest_contacts(contacts: Contacts[Array], user: int, ordinal: int, most: int) -> tuple[int, int]:
    """The place of her latest earlier contact, and how many to take from there backwards."""
    first = contacts.offsets[user]
    stop = first_at_least(contacts.ordinal, first, contacts.offsets[user + 1], ordinal)
    return stop - 1, min(stop - first, most)


@lean
def _spread(
    contacts: Contacts[Array], weights: Array, shares: Array, user: int, now: int, reached: Array, touched: Array
) -> int:
    """Add her chances of being at each user after one step and two to `reached`. Returns how many it `touched`."""
    count = 0
    last, size = latest_contacts(contacts, user, now, len(weights))
    for back in range(size):
        middle = contacts.other[last - back]
        chance = weights[back] * shares[size]
        reached[middle, 0] += chance
        end, onward = latest_contacts(contacts, middle, now, len(weights))
        for step in range(onward):
            there = contacts.other[end - step]
            reached[there, 1] += chance * weights[step] * shares[onward]
            touched[count + step] = there
        touched[count + onward] = middle
        count += onward + 1
    return count


@compiled
def _meet(
    contacts: Contacts[Array], weights: Array, shares: Array, users: Array, sources: Array, ordinals: Array
) -> Array:
    """The user's walks are spread over `reached` once for a run of her pairs, and each source's walks read it."""
    most = len(weights)
    chances = np.zeros((len(users), len(STEPS)), np.float32)
    reached = np.zeros((len(contacts.offsets), 2), np.float32)
    touched = np.empty(most * (most + 1), np.int32)
    count = 0
    for pair in range(len(users)):
        user = users[pair]
        source = sources[pair]
        now = ordinals[pair]
        if pair == 0 or user != users[pair - 1] or now != ordinals[pair - 1]:
            for one in touched[:count]:
                reached[one, 0] = reached[one, 1] = 0
            count = _spread(contacts, weights, shares, user, now, reached, touched)
        elif source == sources[pair - 1]:  # the same pair, asked about at another delay
            for column in range(len(STEPS)):
                chances[pair, column] = chances[pair - 1, column]
            continue
        row = chances[pair]
        row[0] = reached[source, 0]
        row[1] = reached[source, 1]
        last, size = latest_contacts(contacts, source, now, most)
        for back in range(size):
            middle = contacts.other[last - back]
            chance = weights[back] * shares[size]
            end, onward = latest_contacts(contacts, middle, now, most)
            at_user = one_away = two_away = np.float32(0)
            for step in range(onward):
                there = np.uint32(contacts.other[np.uint64(end - step)])
                weight = weights[np.uint64(step)]
                at_user += weight * np.float32(there == user)
                one_away += weight * reached[there, 0]
                two_away += weight * reached[there, 1]
            row[2] += chance * np.float32(middle == user)
            row[3] += chance * reached[middle, 0]
            row[4] += chance * reached[middle, 1]
            row[5] += chance * shares[onward] * at_user
            row[6] += chance * shares[onward] * one_away
            row[7] += chance * shares[onward] * two_away
    return chances
