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

from coevolve_torch.studies.common_causes import COMMON_CAUSES as COMMON_CAUSES
from coevolve_torch.studies.common_causes import HARDER_CAUSES as HARDER_CAUSES
from coevolve_torch.studies.common_causes import Acts, World, joined_acts

_FEWER_LINKS_WITH_TURNOVER = 6  # times; most links then form in the window, between users who are active together
_FIRST_WEAKENING = 300  # a wanted share over this is a chance so small that no rehearsal runs away
_REHEARSALS = 2  # the first finds the scale of the chances, and the second corrects it
_SMALLEST_FOUND = 1e-3  # stands in for a share of 0, which says nothing of how far off the chance is
_LARGEST_CORRECTION = 20  # of a chance in one rehearsal, lest it overshoot into an explosion
_MOST_GROWTH = 20  # a network that explodes is cut at so many times its wanted events
_SUGGESTED = 0.02  # the chance that a follower takes up the site's suggestion
_RETWEETS_NEW_FIND = 0.5  # the chance that a user retweets whom she has just followed
_HIDDEN = 0.5  # the share of links and follows that "hidden_half" leaves out of the log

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
    """Draw what happens of itself, and then act it out with exposure as strong as the recipe's shares need."""
    world = World(recipe.users, recipe.causes, np.random.default_rng(seed))
    link_count = recipe.links // _FEWER_LINKS_WITH_TURNOVER if "turnover" in recipe.causes else recipe.links
    links = world.acts("link", link_count)
    spontaneous = {
        "follow": world.acts("follow", round(recipe.follows * (1 - recipe.follow_share))),
        "retweet": world.acts("retweet", round(recipe.retweets * (1 - recipe.retweet_share))),
    }
    if "bots" in recipe.causes:
        spontaneous["follow"] = joined_acts(spontaneous["follow"], world.bulk_follows())

    # A rehearsal with weak effects shows how strong they must be.
    wanted = {"follow": recipe.follow_share, "retweet": recipe.retweet_share}
    chances = {kind: share / _FIRST_WEAKENING for kind, share in wanted.items()}
    network = _Play(world, recipe, links, spontaneous).act_out(chances)
    if not any(wanted.values()):
        return network
    for _ in range(_REHEARSALS):
        for kind, share in wanted.items():
            found = max(network.caused[kind], _SMALLEST_FOUND)
            odds_ratio = share / (1 - share) * (1 - found) / found
            chances[kind] *= min(_LARGEST_CORRECTION, odds_ratio)
        network = _Play(world, recipe, links, spontaneous).act_out(chances)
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


class _Play:
    """One acting out of a world's spontaneous events, in time order, with all that they set off."""

    def __init__(self, world: World, recipe: Recipe, links: Acts, spontaneous: dict[str, Acts]) -> None:
        self.world = world
        self.random = world.random
        self.mean_delay = recipe.half_life / np.log(2)
        self.max_events = _MOST_GROWTH * (recipe.follows + recipe.retweets)
        self.keenest = world.appetite.max()
        self.followers: list[set[int]] = [set() for _ in range(world.users)]
        for user, source in zip(links.user.tolist(), links.source.tolist(), strict=True):
            self.followers[source].add(user)
        self.edges = [(user, source) for source, users in enumerate(self.followers) for user in sorted(users)]
        self.due: list[_Event] = [
            (time, kind, user, source, False)
            for kind, acts in spontaneous.items()
            for time, user, source in zip(acts.time.tolist(), acts.user.tolist(), acts.source.tolist(), strict=True)
        ]
        heapq.heapify(self.due)

    def act_out(self, chances: dict[str, float]) -> Network:
        """Each retweet that a user sees makes her follow, or retweet, with the chance given for that kind."""
        log: list[_Event] = []
        while self.due and len(log) < self.max_events:
            event = heapq.heappop(self.due)
            time, kind, user, source, _ = event
            if user == source or (kind == "follow" and user in self.followers[source]):
                continue
            log.append(event)
            if kind == "retweet":
                for effect, chance in chances.items():
                    if chance:
                        self._prompt(effect, time, user, source, chance, caused=True)
            else:
                self.followers[source].add(user)
                if "recommendations" in self.world.causes:
                    self._recommend(time, user, source)
        return self._observed(log)

    def _prompt(self, kind: str, time: float, poster: int, source: int, chance: float, *, caused: bool) -> None:
        """Some of the poster's followers act on the source. They are drawn as if all were keenest, and thinned."""
        world = self.world
        followers = self.followers[poster]
        tries = self.random.poisson(chance * self.keenest * world.users * len(followers))
        if not tries:
            return
        for user in self.random.choice(sorted(followers), tries).tolist():
            then = time + self.random.exponential(self.mean_delay)
            if then < 1 and self.random.random() < world.appetite[user] / self.keenest * world.attentive(user, then):
                heapq.heappush(self.due, (then, kind, user, source, caused))

    def _recommend(self, time: float, user: int, source: int) -> None:
        """The site suggests her new find to her followers, and she may retweet it."""
        self._prompt("follow", time, user, source, _SUGGESTED, caused=False)
        if self.random.random() < _RETWEETS_NEW_FIND:
            then = time + self.random.normal(0, self.mean_delay) ** 2 / self.mean_delay
            if then < 1:
                heapq.heappush(self.due, (then, "retweet", user, source, False))

    def _observed(self, log: list[_Event]) -> Network:
        events = pl.DataFrame(log, ["time", "kind", "user", "source", "caused"], orient="row")
        links = pl.DataFrame(self.edges, {"user": pl.Int64, "source": pl.Int64}, orient="row")
        if "hidden_half" in self.world.causes:
            links = links.filter(self.random.random(links.height) < 1 - _HIDDEN)
            is_seen = pl.Series(self.random.random(events.height) < 1 - _HIDDEN)
            events = events.filter((events["kind"] != "follow") | is_seen)
        caused = dict(events.group_by("kind").agg(pl.col("caused").mean()).iter_rows())
        return Network(events.drop("caused"), links, caused)
