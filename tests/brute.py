"""The model by its definition: loops over every pair and event, sharing no code with the library's likelihood."""

import math
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

POSTS = ("tweet", "retweet")
SIGNALS = {
    "exposure": (POSTS, "followers"),
    "triadic": (("follow",), "followers"),
    "contagion": (("unfollow",), "followers"),
    "own": (("retweet",), "pair"),
    "retweeted_back": (("retweet",), "reverse"),
    "followed_back": (("follow",), "reverse"),
    "followed": (("follow",), "pair"),
    "following": (("follow",), "user"),
    "buzz": (POSTS, "source"),
    "popularity": (("follow",), "source"),
    "activity": (POSTS, "user"),
    "traffic": (POSTS, "everyone"),
    "idleness": (POSTS, "user"),
}


class World:
    def __init__(self, trace):
        self.users, self.start, self.end = trace.users, trace.start, trace.end
        self.events = [(float(t), k, u, s) for t, k, u, s, *_ in trace.to_polars().iter_rows()]
        self.items = {user for user in self.users if user.startswith("item:")} if trace.two_mode else None
        self.gaps = [(float(start), float(end)) for start, end in trace.gaps]
        self.joined = {u: t for t, k, u, _ in self.events if k == "join"}
        self.left = {u: t for t, k, u, _ in self.events if k == "leave"}
        self.spells = {(self.users[u], self.users[s]): [[-math.inf, math.inf]] for u, s in trace.edges}
        for t, kind, u, s in self.events:
            if kind == "follow":
                self.spells.setdefault((u, s), []).append([t, math.inf])
            if kind == "unfollow":
                self.spells[u, s][-1][1] = t

    def observed(self, t):
        return not any(start < t < end for start, end in self.gaps)

    def present(self, u, t):
        return self.joined.get(u, -math.inf) <= t <= self.left.get(u, math.inf)

    def follows(self, u, s, since, t):
        """Whether u has followed s without a break from before `since` until t."""
        held = any(a < since and t <= b for a, b in self.spells.get((u, s), ()))
        return held and self.present(u, t) and self.present(s, t)

    def at_risk(self, process, u, s, t):
        if process == "join":
            return True
        if self.items is not None and (u in self.items or (s in self.items) != (u != s)):
            return False
        if process in ("tweet", "leave"):
            return self.present(u, t)
        if u == s or not self.present(u, t) or self.joined.get(s, -math.inf) > t:
            return False
        return process == "retweet" or (self.present(s, t) and self.follows(u, s, t, t) == (process == "unfollow"))

    def heard(self, signal, u, s, t):
        """The (time, poster) of each earlier event that the pair hears."""
        kinds, audience = SIGNALS[signal] if isinstance(signal, str) else (signal.counts, signal.heard_by)
        rules = {
            "followers": lambda v, w, at: w == s and self.follows(u, v, at, t),
            "pair": lambda v, w, at: (v, w) == (u, s),
            "reverse": lambda v, w, at: (v, w) == (s, u),
            "source": lambda v, w, at: w == s,
            "user": lambda v, w, at: v == u,
            "everyone": lambda v, w, at: True,
        }
        return [(at, v) for at, kind, v, w in self.events if at < t and kind in kinds and rules[audience](v, w, at)]


class Brute:
    """`features(user, source, side, time)` gives the feature vector, for terms that have features."""

    def __init__(self, model, trace, features=None, changes=()):
        self.model, self.world, self.features, self.changes = model, World(trace), features, changes
        self.place = {user: at for at, user in enumerate(model.users)}
        self.tables = {name: table.coefficients().detach().numpy() for name, table in model.tables.items()}
        self.kernels = {
            name: [None if x is None else x.detach().numpy() for x in kernel.components()]
            for name, kernel in model.kernels.items()
        }

    def weights(self, term, u, s, t, via=None):
        table, module = self.tables[term.name], self.model.tables[term.name]
        if term.features:
            return table @ [1, *self.features(u, s, term.per, t)]
        if term.per == "shared":
            return table[0]
        if term.per in ("pair", "path"):
            key = [self.place.get(u), self.place.get(s), self.place.get(via) if term.per == "path" else 0]
            if key in (keys := module.connections.tolist()):
                return table[len(self.place) + keys.index(key)]
        owner = u if term.per == "user" else s
        return table[self.place[owner]] if owner in self.place else module.fallback.numpy()

    def column(self, schedule, u, t):
        if schedule is None:
            return 0
        if schedule.ages:
            return sum(t - self.world.joined.get(u, -math.inf) >= age for age in schedule.ages)
        piece, date = sum(t >= at for at in schedule.breaks), datetime.fromtimestamp(t, ZoneInfo(schedule.time_zone))
        return {None: piece, "hour": 24 * piece + date.hour, "weekday": 7 * piece + date.weekday()}[schedule.period]

    def parts(self, term, u, s, t):
        """The term at t as a list of (value, decay); the hinge is left to the caller."""
        if term.signal == "baseline":
            return [(self.weights(term, u, s, t)[self.column(term.schedule, u, t)], 0.0)]
        decays, shares = self.kernels[term.name]
        found = []
        for at, via in self.world.heard(term.signal, u, s, t):
            weights = np.ones(1) if term.signal == "idleness" else self.weights(term, u, s, t, via)
            values = weights * (1 if shares is None else shares) * np.exp(-decays * (t - at))
            found += zip(values, decays, strict=True)
        return found

    def intensity(self, process, u, s, t):
        total = 0.0
        for term in self.model.terms:
            if term.process == process and self.world.at_risk(process, u, s, t):
                value = sum(value for value, _ in self.parts(term, u, s, t))
                total += (
                    self.weights(term, u, s, t)[0] * max(0, term.threshold - value)
                    if term.signal == "idleness"
                    else value
                )
        return total

    def pairs(self, process):
        users = self.world.users
        if process == "join":
            return [(users[0], users[0])]
        return [(u, s) for u in users for s in users if (u == s) == (process in ("tweet", "leave"))]

    def integral(self, process, until=None, user=None):
        world, total = self.world, 0.0
        until = world.end if until is None else until
        for term in (term for term in self.model.terms if term.process == process):
            cuts = {world.start, until, *(event[0] for event in world.events), *self.changes}
            cuts |= {instant for gap in world.gaps for instant in gap}
            if schedule := term.schedule:
                cuts |= {*schedule.breaks, *(t + age for t in world.joined.values() for age in schedule.ages)}
                cuts |= set(range(int(world.start) // 1800 * 1800, int(until), 1800) if schedule.period else ())
            for a, b in pairwise(sorted(cut for cut in cuts if world.start <= cut <= until)):
                middle, half = (a + b) / 2, (b - a) / 2
                for u, s in self.pairs(process):
                    if user in (None, u) and world.observed(middle) and world.at_risk(process, u, s, middle):
                        total += self._over(term, u, s, middle, half)
        return total

    def _over(self, term, u, s, middle, half):
        parts = self.parts(term, u, s, middle)
        if term.signal != "idleness":
            return sum(value * 2 * (math.sinh(decay * half) / decay if decay else half) for value, decay in parts)
        level, decay = sum(value for value, _ in parts), self.kernels[term.name][0][0]
        low = min(max(math.log(level / term.threshold) / decay, -half), half) if level else -half
        nodes, weights = np.polynomial.legendre.leggauss(40)
        shortfall = term.threshold - level * np.exp(-decay * (low + (nodes + 1) * (half - low) / 2))
        return self.weights(term, u, s, middle)[0] * (shortfall @ weights) * (half - low) / 2

    def log_likelihood(self, process):
        scored = [(u, s, t) for t, kind, u, s in self.world.events if kind == process and t >= self.world.start]
        scored = [event for event in scored if self.world.observed(event[2])]
        with np.errstate(divide="ignore"):
            return sum(np.log(self.intensity(process, *event)) for event in scored) - self.integral(process)
