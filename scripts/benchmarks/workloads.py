"""The graphs, models and traces that are measured."""

from dataclasses import replace

import numpy as np
import polars as pl

import coevolve_torch as ct

DECAYS = {"retweet_decay": 1.0, "follow_decay": 1.0}
DEGREE = 10


def graph(users: int, shape: str) -> np.ndarray:
    """Each user follows about ten others, drawn uniformly or with chance ∝ rank^-0.8."""
    random, user = np.random.default_rng(0), np.repeat(np.arange(users), DEGREE)
    uniform = random.random(len(user))
    place = uniform * users if shape == "uniform" else (1 + uniform * ((users + 1) ** 0.2 - 1)) ** 5 - 1
    keys = np.sort(user * users + random.permutation(users)[place.astype(int)])
    pairs = np.stack(np.divmod(keys[np.append(True, np.diff(keys) > 0)], users), axis=1).astype(np.int32)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def network(users: int, shape: str) -> tuple[ct.Model, ct.Trace]:
    """A stable model, and its initial graph as a trace with no events."""
    scale = min(1, users / 100_000)  # fewer users each make more events, and must not fill their graph
    table = ct.draw_parameters(
        users, eta=(0, 2), beta=(0, 0.06), mu=(0, 0.1 * scale / users), alpha=(0, 0.03 * scale), rho=0.1 / users
    )
    cast = replace(ct.read_trace([], users=table.select("user"), start=0, end=0), edges=graph(users, shape))
    return ct.paper_model(table, **DECAYS), cast


def trace(events: int, users: int, shape: str) -> ct.Trace:
    model, cast = network(users, shape)
    return ct.simulate(model, edges=cast, max_events=events)


def cascade_process(nodes: int, background: float = 0.0) -> tuple[ct.Model, np.ndarray, dict]:
    """User 0's cascades on a fixed graph: as our model with its links, and as a multivariate Hawkes process."""
    edges, beta, first = graph(nodes, "uniform"), 0.08, (np.arange(nodes) == 0).astype(float)
    adjacency = np.zeros((nodes, nodes))
    adjacency[edges[:, 0], edges[:, 1]] = beta
    adjacency[0] = 0
    table = pl.DataFrame(
        {
            "user": np.arange(nodes),
            "eta": first,
            "beta": beta * first,
            "mu": 0.0,
            "alpha": 0.0,
            "rho": background * first,
        }
    )
    return (
        ct.paper_model(table, **DECAYS),
        edges,
        {"baseline": np.where(first > 0, 1.0, background), "adjacency": adjacency},
    )


def celebrity(followers: int = 100_000, posts: int = 10_000) -> ct.Trace:
    """One account that everyone follows, half of whose posts pass on a source of its own."""
    random, half = np.random.default_rng(0), posts // 2
    times, source = (
        np.sort(random.uniform(0, posts, posts)),
        np.where(np.arange(posts) % 2, 1 + np.arange(posts) // 2, 0),
    )
    echoed, fan = random.integers(posts, size=4 * posts), random.integers(half + 1, followers + 1, 4 * posts)
    kinds = np.concatenate(
        [np.where(source, "retweet", "tweet"), np.where((source[echoed] > 0) & (fan % 4 == 0), "follow", "retweet")]
    )
    events = (
        np.concatenate([times, times[echoed] + random.exponential(size=len(fan))]),
        kinds,
        np.concatenate([0 * source, fan]),
        np.concatenate([source, source[echoed]]),
    )
    return ct.read_trace(events, (np.arange(1, followers + 1), np.zeros(followers, int)))


def with_a_star(events: int = 10**6, followers: int = 100_000) -> ct.Trace:
    """A heavy trace in which one more account has all those followers, and draws a fifth of the events."""
    base, random, drawn = trace(events * 4 // 5, followers, "heavy"), np.random.default_rng(0), events // 5
    fans = base.ids.gather(random.integers(followers, size=drawn))
    times = random.uniform(base.start, base.end, drawn)
    more = pl.DataFrame({"time": times, "user": fans}).select(
        "time", kind=pl.lit("retweet"), user="user", source=pl.lit("star")
    )
    links = pl.DataFrame({"user": base.ids.gather(base.edges[:, 0]), "source": base.ids.gather(base.edges[:, 1])})
    links = pl.concat([links, pl.DataFrame({"user": base.ids}).with_columns(source=pl.lit("star"))])
    return ct.read_trace(pl.concat([base.to_polars().drop("parent"), more]), links)


def messages(events: int = 2_000_000, users: int = 2300) -> ct.Trace:
    """Mostly to near neighbours on a ring, and a tenth to anyone, which makes over a hundred contacts for each user."""
    random = np.random.default_rng(0)
    user = random.integers(users, size=events)
    near = random.geometric(0.1, events) * random.choice([-1, 1], events)
    source = (user + np.where(random.random(events) < 0.1, random.integers(1, users, events), near)) % users
    return ct.read_trace({"user": user, "source": source, "time": np.sort(random.random(events)) * 1000})
