"""A change to the future, as cues for the simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coevolve_torch.signals.risk import at_risk
from coevolve_torch.simulation.loop import QUIET_CUT, QUIET_LINK, Events
from coevolve_torch.simulation.simulator import events_of
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.trace.clock import in_time_units
from coevolve_torch.trace.kinds import TWEET
from coevolve_torch.trace.trace import Trace


@dataclass(frozen=True)
class Scenario:
    """A change to the future, for `forecast`.

    Args:
        posts: Tweets to add, each a user or (user, delay).
        add_links: (user, source) pairs that are linked at once.
        cut_links: Pairs whose link ends at once.
        scale: For each user, a factor on her rate of tweeting.

    Examples:
        >>> ct.Scenario(posts=["3", ("3", "1h")], scale={"7": 2})
    """

    posts: Sequence[Any] = ()
    add_links: Sequence[Sequence[Any]] = ()
    cut_links: Sequence[Sequence[Any]] = ()
    scale: Mapping[Any, float] = field(default_factory=dict)


def scenario_cues(scenario: Scenario, trace: Trace, horizon: float) -> tuple[Events, Array | None]:
    """The scenario's cues, and each user's gain."""
    now, rows = trace.bounds[1], []
    for kind, pairs in ((QUIET_CUT, scenario.cut_links), (QUIET_LINK, scenario.add_links)):
        for pair in pairs:
            if not isinstance(pair, list | tuple) or len(pair) != 2 or str(pair[0]) == str(pair[1]):
                raise CoevolveError(f"A link of a scenario is [user, source], two different users, not {pair!r}.")
            user, source = trace.positions(pair)[:, None]
            process = "unfollow" if kind == QUIET_CUT else "follow"
            if not at_risk(trace, process, user, source, np.array([now]), np.array([len(trace)]))[0]:
                raise CoevolveError(
                    f"At the trace's end {pair[0]} cannot {process} {pair[1]}. Take it out of the scenario."
                )
            rows.append((now, kind, user[0], source[0]))
    for post in scenario.posts:
        who, delay = post if isinstance(post, list | tuple) and len(post) == 2 else (post, 0)
        delay = in_time_units("The delay of a post", delay, trace.unit, trace.second, zero=True)
        if delay > horizon:
            raise CoevolveError(f"A post at {delay} is past the horizon. A delay counts from the trace's end.")
        poster = trace.positions([who])[0]
        rows.append((np.nextafter(now + delay, np.inf), TWEET, poster, poster))
    gain = np.ones(len(trace.ids))
    for who, factor in scenario.scale.items():
        check_number(f"The scale of {who}", factor, zero=True)
        gain[trace.positions([who])] = factor
    columns = np.array(sorted(rows), np.float64).reshape(-1, 4).T
    return events_of(*columns), gain if scenario.scale else None
