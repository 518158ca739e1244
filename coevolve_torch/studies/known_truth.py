"""Networks in which the share of follows that exposure caused is known.

Nothing here is shared with the estimator or with the library's simulator, so a fault in them cannot hide itself.
Time runs from 0 to 1.
"""

import heapq
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

# What makes people follow and retweet together, with neither causing the other.
COMMON_CAUSES = ("fame", "news", "sessions", "appetite", "homophily", "time_zones", "community_news")
HARDER_CAUSES = (
    "growth",
    "decline",
    "turnover",
    "fading_news",
    "bots",
    "recommendations",
    "hidden_half",
    "followees_first",
)
_COMMUNITIES, _DAYS, _SESSION_SLOTS = 5, 50, 300
Acts = tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]  # time, user, source
_Event = tuple[float, str, int, int, bool]  # time, kind, user, source, and whether exposure caused it


@dataclass(frozen=True)
class Recipe:
    """`follows` and `retweets` are about how many there will be, and the shares about how many of them are caused."""

    causes: Collection[str] = ()
    follow_share: float = 0.0
    retweet_share: float = 0.0
    users: int = 150
    links: int = 900
    follows: int = 1000
    retweets: int = 10_000
    half_life: float = 0.004


class Network(NamedTuple):
    """`caused` has the share of the logged follows and retweets that a followee's retweet set off."""

    events: pl.DataFrame
    edges: pl.DataFrame
    caused: dict[str, float]


def draw_network(recipe: Recipe, seed: int) -> Network:
    world = _World(recipe, np.random.default_rng(seed))
    wanted = {"follow": recipe.follow_share, "retweet": recipe.retweet_share}
    links = world.acts(recipe.links // (6 if "turnover" in recipe.causes else 1), timeless=True)
    spontaneous = {
        kind: world.acts(round(count * (1 - wanted[kind])), follows=kind == "follow")
        for kind, count in (("follow", recipe.follows), ("retweet", recipe.retweets))
    }
    if "bots" in recipe.causes:
        spontaneous["follow"] = _joined(spontaneous["follow"], world.bulk_follows())
    # A rehearsal with weak effects shows how strong they must be.
    chance = {kind: share / 300 for kind, share in wanted.items()}
    network = world.play(links, spontaneous, chance)
    for _ in range(2 * any(wanted.values())):
        for kind, share in wanted.items():
            found = max(network.caused[kind], 1e-3)
            chance[kind] *= min(20, share / (1 - share) * (1 - found) / found)
        network = world.play(links, spontaneous, chance)
    return network


def varied(recipe: Recipe, seed: int) -> Recipe:
    """The recipe with its links, retweets and half-life each drawn from between half and twice its own."""
    links, retweets, half_life = 2 ** np.random.default_rng([seed, 1]).uniform(-1, 1, 3)
    return replace(
        recipe,
        links=round(recipe.links * links),
        retweets=round(recipe.retweets * retweets),
        half_life=recipe.half_life * half_life,
    )


def _joined(*parts: Acts) -> Acts:
    time, user, source = (np.concatenate(column) for column in zip(*parts, strict=True))
    return time, user, source


class _World:
    """The users' traits and the news, which spontaneous follows and retweets have in common."""

    def __init__(self, recipe: Recipe, random: np.random.Generator) -> None:
        self.recipe, self.random, self.causes, users = recipe, random, set(recipe.causes), recipe.users
        self.fame = random.lognormal(0, 1.2 * ("fame" in self.causes), users)
        self.appetite = random.lognormal(0, 0.9 * ("appetite" in self.causes), users)
        self.fame, self.appetite = self.fame / self.fame.sum(), self.appetite / self.appetite.sum()
        self.community = random.integers(_COMMUNITIES, size=users)
        self.online, self.phase = random.random((users, _SESSION_SLOTS + 1)) < 0.25, random.random(users)
        self.heyday = random.uniform(-0.1, 1.1, users)
        stories = 2 * users
        self.story_source = random.choice(users, stories, p=self.fame)
        self.story_time, self.story_length = random.random(stories), 0.006 * 2 ** random.uniform(-1.5, 1.5, stories)
        self.story_size = random.lognormal(0, 0.7, stories)
        self.story_size /= self.story_size.sum()
        local = bool(self.causes & {"community_news", "fading_news", "followees_first"})
        self.has_news = local or "news" in self.causes
        # The community that a story reaches; -1 is everybody.
        self.story_community = np.where(
            random.random(stories) < local * (0.6 if "news" in self.causes else 1.0),
            random.integers(_COMMUNITIES, size=stories),
            -1,
        )
        self.cliquish = local or bool(self.causes & {"homophily", "time_zones"})

    def attentive(self, user: NDArray[np.int64], time: NDArray[np.float64]) -> NDArray[np.float64]:
        """The chance that a user is there to act."""
        chance = np.ones(np.shape(time))
        if "sessions" in self.causes:
            chance *= self.online[user, (np.clip(time, 0, 1) * _SESSION_SLOTS + self.phase[user]).astype(int)]
        if "time_zones" in self.causes:
            chance *= np.cos(np.pi * (time * _DAYS + self.community[user] / _COMMUNITIES)) ** 4
        if "growth" in self.causes:  # communities arrive one after another
            chance *= 1 / (1 + np.exp(-10 * (time - 0.8 * self.community[user] / _COMMUNITIES)))
        if "decline" in self.causes:
            chance *= np.exp(-time * (1 + self.community[user]))
        if "turnover" in self.causes:  # each user is active for a while
            chance *= np.exp(-(((time - self.heyday[user]) / 0.15) ** 2))
        return chance

    def acts(self, count: int, *, timeless: bool = False, follows: bool = False) -> Acts:
        """So many acts, thinned from proposals by taste and attention."""
        parts: list[Acts] = []
        random, found = self.random, 0
        while not parts or found < count:
            size, users = 10 * count + 100, self.recipe.users
            time, user = random.random(size), random.choice(users, size, p=self.appetite)
            source, chance = random.choice(users, size, p=self.fame), np.ones(size)
            if self.has_news and not timeless:
                told = random.random(size) < 0.6
                story = random.choice(len(self.story_size), size, p=self.story_size)
                delay = random.exponential(size=size) if "fading_news" in self.causes else random.normal(size=size)
                delay += follows and "followees_first" in self.causes
                time = np.where(told, self.story_time[story] + self.story_length[story] * delay, time)
                source = np.where(told, self.story_source[story], source)
                reached = np.where(told, self.story_community[story], -1)
                chance = np.where(reached < 0, 1 / _COMMUNITIES, reached == self.community[user])
            if self.cliquish and (timeless or "homophily" in self.causes):
                chance *= np.where(self.community[user] == self.community[source], 1, 0.08 if timeless else 0.15)
            if not timeless:
                chance *= self.attentive(user, time)
            if follows and "turnover" in self.causes:  # people follow those who are active now
                chance *= self.attentive(source, time)
            kept = (random.random(size) < chance) & (user != source) & (time > 0) & (time < 1)
            parts.append((time[kept], user[kept], source[kept]))
            found += int(kept.sum())
        time, user, source = _joined(*parts)
        return time[:count], user[:count], source[:count]

    def bulk_follows(self) -> Acts:
        """Eight accounts that each follow a fifth of everybody within moments."""
        random, users, each = self.random, self.recipe.users, self.recipe.users // 5
        time = np.repeat(random.uniform(0, 0.99, 8), each) + 1e-4 * random.random(8 * each)
        return time, np.repeat(random.choice(users, 8), each), random.choice(users, 8 * each)

    def play(self, links: Acts, spontaneous: dict[str, Acts], chance: dict[str, float]) -> Network:
        """Act everything out in order. Each retweet that a user sees makes her follow or retweet with some chance."""
        random, delay = self.random, self.recipe.half_life / np.log(2)
        followers: list[set[int]] = [set() for _ in range(self.recipe.users)]
        for user, source in zip(links[1].tolist(), links[2].tolist(), strict=True):
            followers[source].add(user)
        edges = [(user, source) for source, users in enumerate(followers) for user in sorted(users)]
        due = [
            (time, kind, user, source, False)
            for kind, acts in spontaneous.items()
            for time, user, source in zip(*(column.tolist() for column in acts), strict=True)
        ]
        heapq.heapify(due)
        log: list[_Event] = []
        keenest = self.appetite.max()

        def prompt(kind: str, time: float, poster: int, source: int, odds: float, caused: bool) -> None:
            tries = random.poisson(odds * keenest * self.recipe.users * len(followers[poster]))
            for user in random.choice(sorted(followers[poster]), tries).tolist() if tries else ():
                then = time + random.exponential(delay)
                if then < 1 and random.random() < self.appetite[user] / keenest * self.attentive(user, then):
                    heapq.heappush(due, (then, kind, user, source, caused))

        while due and len(log) < 20 * (self.recipe.follows + self.recipe.retweets):
            time, kind, user, source, _ = event = heapq.heappop(due)
            if user == source or (kind == "follow" and user in followers[source]):
                continue
            log.append(event)
            if kind == "retweet":
                for effect, odds in chance.items():
                    if odds:
                        prompt(effect, time, user, source, odds, True)
                continue
            followers[source].add(user)
            if "recommendations" in self.causes:  # she retweets her new find, and the site suggests it to her followers
                prompt("follow", time, user, source, 0.02, False)
                if random.random() < 0.5 and (then := time + random.normal(0, delay) ** 2 / delay) < 1:
                    heapq.heappush(due, (then, "retweet", user, source, False))
        return self._observed(log, edges)

    def _observed(self, log: list[_Event], edges: list[tuple[int, int]]) -> Network:
        events = pl.DataFrame(log, ["time", "kind", "user", "source", "caused"], orient="row")
        links = pl.DataFrame(edges, {"user": pl.Int64, "source": pl.Int64}, orient="row")
        if "hidden_half" in self.causes:
            links = links.filter(self.random.random(links.height) < 0.5)
            events = events.filter((events["kind"] != "follow") | pl.Series(self.random.random(events.height) < 0.5))
        caused = dict(events.group_by("kind").agg(pl.col("caused").mean()).iter_rows())
        return Network(events.drop("caused"), links, caused)
