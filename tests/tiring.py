"""A model that no sum of terms can be, simulated and integrated on dense matrices. It shares no code with the package.

Users tweet at one rate, follow and unfollow at steady ones, and retweet at exp(w · (1, log1p exposure, log1p own)).
"""

import math

import numpy as np

USERS = 15
TWEETS, FOLLOWS, UNFOLLOWS = 0.5, 0.004, 0.02
WEIGHTS = np.array([-4.5, 2.2, -1.5])
EXPOSURE_DECAY, OWN_DECAY = math.log(2) / 1.0, math.log(2) / 4.0
OTHERS = ~np.eye(USERS, dtype=bool)
EDGES = [(u, (u + step) % USERS) for u in range(USERS) for step in (1, 4, 6)]


class State:
    def __init__(self):
        self.linked = np.zeros((USERS, USERS), bool)
        self.linked[tuple(np.array(EDGES).T)] = True
        self.heard = np.zeros((USERS,) * 3)  # by user, followee and source
        self.own = np.zeros((USERS, USERS))

    def values(self, delay=0.0):
        exposure, own = self.heard.sum(1) * math.exp(-EXPOSURE_DECAY * delay), self.own * math.exp(-OWN_DECAY * delay)
        return np.stack([np.ones_like(own), np.log1p(exposure), np.log1p(own)], -1)

    def wait(self, delay):
        self.heard *= math.exp(-EXPOSURE_DECAY * delay)
        self.own *= math.exp(-OWN_DECAY * delay)

    def apply(self, kind, user, source):
        if kind in ("tweet", "retweet"):
            self.heard[self.linked[:, user], user, source] += 1
            self.own[user, source] += kind == "retweet"
        else:
            self.linked[user, source] = kind == "follow"
            self.heard[user, source] = 0


def simulate(end, seed):
    """Ogata's thinning. Leaving out the negative weight gives a bound that only falls."""
    random, state, now, rows = np.random.default_rng(seed), State(), 0.0, []

    def rates(weights):
        retweets = np.exp(state.values() @ weights) * OTHERS
        return np.stack([TWEETS * ~OTHERS, retweets, FOLLOWS * (OTHERS & ~state.linked), UNFOLLOWS * state.linked])

    while True:
        bound = rates(WEIGHTS * [1, 1, 0]).sum()
        delay = random.exponential(1 / bound)
        now += delay
        if now > end:
            return rows
        state.wait(delay)
        sums = rates(WEIGHTS).cumsum()
        place = np.searchsorted(sums, random.random() * bound)
        if place < len(sums):
            kind, user, source = np.unravel_index(place, (4, USERS, USERS))
            rows.append((now, ("tweet", "retweet", "follow", "unfollow")[kind], int(user), int(source)))
            state.apply(*rows[-1][1:])


def design(rows, end):
    """The values at the retweets; and at three Gauss nodes between events, for all pairs, with their lengths."""
    state, now, at_events, at_nodes, lengths = State(), 0.0, [], [], []
    nodes, weights = np.polynomial.legendre.leggauss(3)
    for time, kind, user, source in [*rows, (end, "tweet", 0, 0)]:
        for node, weight in zip(nodes, weights, strict=True):
            at_nodes.append(state.values((time - now) * (node + 1) / 2)[OTHERS])
            lengths.append(np.full(OTHERS.sum(), (time - now) * weight / 2))
        state.wait(time - now)
        now = time
        if kind == "retweet":
            at_events.append(state.values()[user, source])
        state.apply(kind, user, source)
    return np.array(at_events), np.concatenate(at_nodes), np.concatenate(lengths)


def optimum(at_events, at_nodes, lengths):
    """The weights, their standard errors, and the log-likelihood there."""
    weights = WEIGHTS.copy()
    for _ in range(6):
        expected = np.exp(at_nodes @ weights) * lengths
        covariance = np.linalg.inv(at_nodes.T * expected @ at_nodes)
        weights += covariance @ (at_events.sum(0) - expected @ at_nodes)
    return weights, np.sqrt(covariance.diagonal()), (at_events @ weights).sum() - np.exp(at_nodes @ weights) @ lengths
