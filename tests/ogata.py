"""Ogata's thinning for the paper's model, on dense matrices: slow, and plainly right."""

import numpy as np


def ogata_counts(params, decays, trigger, edges, end, seed):
    """Tweets, retweets and follows, then the retweets and the follows of user 0."""
    eta, beta, mu, alpha, rho = (params[name].to_numpy() for name in ("eta", "beta", "mu", "alpha", "rho"))
    random, users = np.random.default_rng(seed), len(eta)
    others, follows = ~np.eye(users, dtype=bool), np.zeros((users, users), bool)
    follows[tuple(np.array(edges).T)] = True
    exposure, drive = np.zeros((2, users, users))
    counts, time = np.zeros(5), 0.0

    def rates():
        following = (mu[:, None] + alpha[:, None] * drive) * (others & ~follows)
        return np.stack([np.diag(eta), (rho + beta * exposure) * others, following])

    while True:
        bound = rates().sum()
        time += (wait := random.exponential(1 / bound))
        if time > end:
            return counts
        exposure *= np.exp(-decays[0] * wait)
        drive *= np.exp(-decays[1] * wait)
        cumulative, draw = rates().cumsum(), random.uniform(0, bound)
        if draw >= cumulative[-1]:
            continue
        kind, user, source = np.unravel_index(np.searchsorted(cumulative, draw, "right"), (3, users, users))
        counts[kind] += 1
        counts[2 + kind] += kind > 0 and source == 0
        if kind == 2:
            follows[user, source] = True
            continue
        exposure[:, source] += follows[:, user]
        if trigger == "exposure":
            drive[:, source] += follows[:, user]
        elif kind == 1:
            drive[user, source] += 1
