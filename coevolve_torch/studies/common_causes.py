"""What makes people follow and retweet together, with neither causing the other. Time runs from 0 to 1.

The numbers here define the made-up world in which `influence` is tried. Each makes its cause strong enough to mislead
a method that ignores it.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
_LOCAL_NEWS = {"community_news", "fading_news", "followees_first"}  # causes whose stories reach one community

_SPREAD_OF_FAME = 1.2  # the deviation of its logarithm
_SPREAD_OF_APPETITE = 0.9  # likewise
_COMMUNITIES = 5
_LINKS_ACROSS = 0.08  # the chance of a link between communities, beside one within
_ACTS_ACROSS = 0.15  # likewise for a follow or a retweet

_DAYS = 50
_SESSION_SLOTS = 300
_ONLINE = 0.25  # the share of the slots in which a user is there
_LAST_ARRIVAL = 0.8  # communities arrive evenly from time 0 up to this
_PACE_OF_ARRIVAL = 10  # the slope of a community's logistic growth
_HEYDAYS = (-0.1, 1.1)  # beyond both ends, so that as many are active there as in the middle
_LENGTH_OF_HEYDAY = 0.15

_STORIES_PER_USER = 2
_STORY_LENGTH = 0.006  # near the half-life of a true effect, which makes the two hard to tell apart
_STORY_OCTAVES = 1.5  # by which a story's length differs from that, either way
_SPREAD_OF_STORIES = 0.7  # the deviation of the logarithm of their sizes
_LOCAL_STORIES = 0.6  # their share, where there is news for everybody too
_PROMPTED_BY_NEWS = 0.6  # the share of proposed acts
_EVERYBODY = -1  # in place of the community that a story reaches

_BOTS = 8
_BOT_BURST = 1e-4  # how long a bot takes over its follows
_PROPOSALS_PER_ACT = 10  # most are thinned away; too few only cost another round
_SPARE_PROPOSALS = 100


class Acts(NamedTuple):
    """Follows, retweets or links, in no order."""

    time: NDArray[np.float64]
    user: NDArray[np.int64]
    source: NDArray[np.int64]


def joined_acts(*parts: Acts) -> Acts:
    return Acts(*map(np.concatenate, zip(*parts, strict=True)))


class World:
    """The users' traits and the news, which spontaneous follows and retweets have in common.

    Every trait is drawn whatever the causes, so that a seed gives the same ones with any of them.
    """

    def __init__(self, users: int, causes: Collection[str], random: np.random.Generator) -> None:
        self.users = users
        self.causes = set(causes)
        self.random = random
        self.fame = self._shares(_SPREAD_OF_FAME if "fame" in causes else 0.0, users)
        self.appetite = self._shares(_SPREAD_OF_APPETITE if "appetite" in causes else 0.0, users)
        self.community = random.integers(_COMMUNITIES, size=users)
        self.online = random.random((users, _SESSION_SLOTS + 1)) < _ONLINE
        self.phase = random.random(users)
        self.heyday = random.uniform(*_HEYDAYS, users)

        has_local_news = bool(self.causes & _LOCAL_NEWS)
        self.has_news = has_local_news or "news" in causes
        self.cliquish = has_local_news or bool(self.causes & {"homophily", "time_zones"})
        local_share = 0.0
        if has_local_news:
            local_share = _LOCAL_STORIES if "news" in causes else 1.0
        stories = _STORIES_PER_USER * users
        self.story_source = random.choice(users, stories, p=self.fame)
        self.story_time = random.random(stories)
        self.story_length = _STORY_LENGTH * 2 ** random.uniform(-_STORY_OCTAVES, _STORY_OCTAVES, stories)
        self.story_size = self._shares(_SPREAD_OF_STORIES, stories)
        is_local = random.random(stories) < local_share
        self.story_community = np.where(is_local, random.integers(_COMMUNITIES, size=stories), _EVERYBODY)

    def _shares(self, spread: float, count: int) -> NDArray[np.float64]:
        """Log-normal, and adding up to 1."""
        sizes = self.random.lognormal(0, spread, count)
        return sizes / sizes.sum()

    def attentive(self, user: NDArray[np.int64] | int, time: NDArray[np.float64] | float) -> NDArray[np.float64]:
        """The chance that a user is there to act."""
        chance = np.ones(np.shape(time))
        community = self.community[user]
        if "sessions" in self.causes:
            slot = (np.clip(time, 0, 1) * _SESSION_SLOTS + self.phase[user]).astype(int)
            chance *= self.online[user, slot]
        if "time_zones" in self.causes:
            chance *= np.cos(np.pi * (time * _DAYS + community / _COMMUNITIES)) ** 4
        if "growth" in self.causes:  # communities arrive one after another
            arrival = _LAST_ARRIVAL * community / _COMMUNITIES
            chance *= 1 / (1 + np.exp(-_PACE_OF_ARRIVAL * (time - arrival)))
        if "decline" in self.causes:
            chance *= np.exp(-time * (1 + community))
        if "turnover" in self.causes:  # each user is active for a while
            chance *= np.exp(-(((time - self.heyday[user]) / _LENGTH_OF_HEYDAY) ** 2))
        return chance

    def acts(self, kind: str, count: int) -> Acts:
        """So many of "link", "follow" or "retweet", thinned from proposals by taste and attention."""
        parts: list[Acts] = []
        found = 0
        while not parts or found < count:
            parts.append(self._thinned(kind, _PROPOSALS_PER_ACT * count + _SPARE_PROPOSALS))
            found += len(parts[-1].time)
        time, user, source = joined_acts(*parts)
        return Acts(time[:count], user[:count], source[:count])

    def _thinned(self, kind: str, proposals: int) -> Acts:
        """An initial link has no time, so neither news nor attention bears on it."""
        time = self.random.random(proposals)
        user = self.random.choice(self.users, proposals, p=self.appetite)
        source = self.random.choice(self.users, proposals, p=self.fame)
        chance = np.ones(proposals)
        if self.has_news and kind != "link":
            (time, user, source), chance = self._moved_by_news(kind, Acts(time, user, source))
        if self.cliquish and (kind == "link" or "homophily" in self.causes):
            across = _LINKS_ACROSS if kind == "link" else _ACTS_ACROSS
            chance *= np.where(self.community[user] == self.community[source], 1, across)
        if kind != "link":
            chance *= self.attentive(user, time)
        if kind == "follow" and "turnover" in self.causes:  # people follow those who are active now
            chance *= self.attentive(source, time)
        kept = (self.random.random(proposals) < chance) & (user != source) & (time > 0) & (time < 1)
        return Acts(time[kept], user[kept], source[kept])

    def _moved_by_news(self, kind: str, acts: Acts) -> tuple[Acts, NDArray[np.float64]]:
        """The proposals, with some moved to a story's time and source, and the chance that each is kept."""
        size = len(acts.time)
        told = self.random.random(size) < _PROMPTED_BY_NEWS
        story = self.random.choice(len(self.story_size), size, p=self.story_size)
        delay = self.random.exponential(size=size) if "fading_news" in self.causes else self.random.normal(size=size)
        if kind == "follow" and "followees_first" in self.causes:
            delay += 1
        time = np.where(told, self.story_time[story] + self.story_length[story] * delay, acts.time)
        source = np.where(told, self.story_source[story], acts.source)
        reached = np.where(told, self.story_community[story], _EVERYBODY)
        # A local story keeps the acts of one community alone, so all others are thinned as much.
        chance = np.where(reached == _EVERYBODY, 1 / _COMMUNITIES, reached == self.community[acts.user])
        return Acts(time, acts.user, source), chance

    def bulk_follows(self) -> Acts:
        """A few bots that each follow a fifth of everybody within moments."""
        each = self.users // 5
        starts = self.random.uniform(0, 0.99, _BOTS)
        time = np.repeat(starts, each) + _BOT_BURST * self.random.random(_BOTS * each)
        user = np.repeat(self.random.choice(self.users, _BOTS), each)
        return Acts(time, user, self.random.choice(self.users, _BOTS * each))
