"""A change to the future, as cues for the simulator."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries
from coevolve_torch.simulation.loop import QUIET_CUT, QUIET_LINK, Events
from coevolve_torch.simulation.simulator import events_of
from coevolve_torch.support.arguments import is_several, listed
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.support.indexing import CPU, as_tensors
from coevolve_torch.trace.clock import in_time_units
from coevolve_torch.trace.kinds import TWEET
from coevolve_torch.trace.trace import Trace


@dataclass(frozen=True)
class Scenario:
    """A change to the future, for `forecast`.

    Args:
        posts: Tweets to add: one user, or a list in which each is a user or (user, delay).
        add_links: A (user, source) pair that is linked at once, or a list or an array of them.
        cut_links: Likewise, pairs whose link ends at once.
        scale: For each user, a factor on her rate of tweeting.

    Examples:
        >>> ct.Scenario(posts=["3", ("3", "1h")], scale={"7": 2})
    """

    posts: Any = ()
    add_links: Any = ()
    cut_links: Any = ()
    scale: Mapping[Any, float] = field(default_factory=dict)


class _Cue(NamedTuple):
    time: float
    kind: int
    user: int
    source: int


def scenario_cues(scenario: Scenario, trace: Trace, horizon: float) -> tuple[Events, Array | None]:
    """The scenario's cues, and each user's factor on her rate of tweeting, if it has any."""
    cues = [
        *_link_cues(scenario.cut_links, "unfollow", trace),
        *_link_cues(scenario.add_links, "follow", trace),
        *_post_cues(scenario.posts, trace, horizon),
    ]
    columns = np.array(sorted(cues), np.float64).reshape(-1, len(_Cue._fields)).T
    return events_of(*columns), _gains(scenario.scale, trace)


def _link_cues(links: Any, process: str, trace: Trace) -> Iterator[_Cue]:
    """The links change as by this process, but quietly: nobody hears of it."""
    now = trace.bounds[1]
    kind = QUIET_CUT if process == "unfollow" else QUIET_LINK
    history = History(trace)
    for pair in _listed_pairs(links):
        user, source = trace.positions(pair)[:, None]
        at_the_end = Queries(*as_tensors((user, source, np.array([now]), np.array([len(trace)], np.int32)), CPU))
        if not history.at_risk(process, at_the_end):
            raise CoevolveError(
                f"At the trace's end {pair[0]} cannot {process} {pair[1]}. Take it out of the scenario."
            )
        yield _Cue(now, kind, user[0], source[0])


def _listed_pairs(links: Any) -> list[list[Any]]:
    """Two ids on their own are one link."""
    given = listed(links)
    if len(given) == 2 and not any(map(is_several, given)):
        given = [given]
    pairs = []
    for link in given:
        pair = listed(link)
        if len(pair) != 2 or str(pair[0]) == str(pair[1]):
            raise CoevolveError(f"A link of a scenario is [user, source], two different users, not {link!r}.")
        pairs.append(pair)
    return pairs


def _post_cues(posts: Any, trace: Trace, horizon: float) -> Iterator[_Cue]:
    now = trace.bounds[1]
    for post in listed(posts):
        has_delay = is_several(post) and len(post) == 2
        who, given_delay = listed(post) if has_delay else (post, 0)
        delay = in_time_units("The delay of a post", given_delay, trace.unit, trace.second, zero=True)
        if delay > horizon:
            raise CoevolveError(f"A post at {delay} is past the horizon. A delay counts from the trace's end.")
        poster = trace.positions([who])[0]
        just_after = np.nextafter(now + delay, np.inf)  # so that it belongs to the future, and meets the new links
        yield _Cue(just_after, TWEET, poster, poster)


def _gains(scale: Mapping[Any, float], trace: Trace) -> Array | None:
    if not scale:
        return None
    gains = np.ones(len(trace.ids))
    for who, factor in scale.items():
        check_number(f"The scale of {who}", factor, zero=True)
        gains[trace.positions([who])] = factor
    return gains
