"""How close two users are: the chances that random walks from each, over their latest contacts, meet."""

import numpy as np

from coevolve_torch.models.multiplicative.history import Contacts
from coevolve_torch.signals.rows import Queries
from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import compiled, in_threads, lean

# The steps taken from the user and from the source, for each column.
STEPS = ((1, 0), (2, 0), (0, 1), (1, 1), (2, 1), (0, 2), (1, 2), (2, 2))
_PAIRS_PER_THREAD = 1 << 13


def meeting_chances(contacts: Contacts, weights: Array, pairs: Queries) -> Array:
    """Shape (pairs, STEPS). A step goes to the n-th latest contact with a chance in proportion to `weights[n]`.

    So a pair costs at most len(weights)², however many contacts its users have.
    """
    shares = (1 / np.append(1, np.cumsum(weights))).astype(np.float32)

    def work(start: int) -> Array:
        part = slice(start, start + _PAIRS_PER_THREAD)
        return _meet(contacts, weights, shares, pairs.user[part], pairs.source[part], pairs.ordinal[part])

    parts = in_threads(work, range(0, len(pairs.user), _PAIRS_PER_THREAD))
    return np.concatenate([np.empty((0, len(STEPS)), np.float32), *parts])


@lean
def latest_contacts(contacts: Contacts, user: int, ordinal: int, most: int) -> tuple[int, int]:
    """The place of her latest earlier contact, and how many to take from there backwards."""
    first = contacts.offsets[user]
    stop = first_at_least(contacts.ordinal, first, contacts.offsets[user + 1], ordinal)
    return stop - 1, min(stop - first, most)


@compiled
def _meet(contacts: Contacts, weights: Array, shares: Array, user: Array, source: Array, ordinal: Array) -> Array:
    """The user's walks are spread over `reached` once for a run of her pairs, and each source's walks read it."""
    most, other = len(weights), contacts.other
    chances, reached = np.zeros((len(user), 8), np.float32), np.zeros((len(contacts.offsets), 2), np.float32)
    touched, count = np.empty(most * (most + 1), np.int32), 0
    for pair in range(len(user)):
        u, s, now = user[pair], source[pair], ordinal[pair]
        if pair == 0 or u != user[pair - 1] or now != ordinal[pair - 1]:
            for one in touched[:count]:
                reached[one, 0] = reached[one, 1] = 0
            (last, size), count = latest_contacts(contacts, u, now, most), 0
            for back in range(size):
                middle, chance = other[last - back], weights[back] * shares[size]
                reached[middle, 0] += chance
                end, onward = latest_contacts(contacts, middle, now, most)
                for step in range(onward):
                    reached[other[end - step], 1] += chance * weights[step] * shares[onward]
                    touched[count + step] = other[end - step]
                touched[count + onward], count = middle, count + onward + 1
        row = chances[pair]
        row[0], row[1] = reached[s, 0], reached[s, 1]
        last, size = latest_contacts(contacts, s, now, most)
        for back in range(size):
            middle, chance = other[last - back], weights[back] * shares[size]
            end, onward = latest_contacts(contacts, middle, now, most)
            at_user = one_away = two_away = np.float32(0)
            for step in range(onward):
                there, weight = np.uint32(other[np.uint64(end - step)]), weights[np.uint64(step)]
                at_user += weight * np.float32(there == u)
                one_away += weight * reached[there, 0]
                two_away += weight * reached[there, 1]
            row[2] += chance * np.float32(middle == u)
            row[3] += chance * reached[middle, 0]
            row[4] += chance * reached[middle, 1]
            row[5] += chance * shares[onward] * at_user
            row[6] += chance * shares[onward] * one_away
            row[7] += chance * shares[onward] * two_away
    return chances
