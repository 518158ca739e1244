"""What `influence` found, and what limits it, in words."""

from typing import Any

from coevolve_torch.questions.influence.result import ProcessInfluence, p_text, percent
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.trace import Trace

NO_RETWEETS = "There are no retweets, so nobody is known to have seen anything."
NO_LINKS = "There are no links, so who saw what is unknown. Give the follows, or the initial links (edges)."
NO_ORDER = "All events have the same time, so the clock cannot say what came first."
UNEXPLAINED_EXCESS = "The test finds an excess that no share explains, as when activity drifts as slowly as the effect."


def share_found(found: ProcessInfluence, trace: Trace, process: str) -> list[str]:
    assert found.half_life is not None
    interval = f"{found.level:.0%} interval {percent(found.low)} to {percent(found.high)}"
    return [
        f"Exposure caused {percent(found.share)} of the {found.events:,} {process}s ({interval}, "
        f"{p_text(found.p_value)}), with a half-life of {duration_text(trace, found.half_life)}.",
        f"Counting what may be common causes too gives {percent(found.upper)}.",
    ]


def none_found(found: ProcessInfluence, trace: Trace, process: str) -> list[str]:
    """With what the test could have found where it sees best, and at the slowest half-life if it sees any there."""

    def reach_at(row: dict[str, Any]) -> str:
        return f"{percent(row['detectable'])} with a half-life of {duration_text(trace, row['half_life'])}"

    best = found.half_lives.sort("detectable").row(0, named=True)
    slowest = found.half_lives.row(-1, named=True)
    reach = reach_at(best)
    if slowest != best and slowest["detectable"] < found.usable:
        reach += f", or of {reach_at(slowest)}"
    return [
        f"There is no sign that exposure caused any of the {found.events:,} {process}s ({p_text(found.p_value)}).",
        f"The test could have found a share of {reach}.",
    ]


def cannot_tell(process: str, reason: str) -> list[str]:
    return [f"The trace cannot tell whether exposure causes {process}s.", reason]


def too_few_events(process: str, events: int) -> str:
    return f"There are only {events}." if events else f"There are no {process}s to explain."


def too_few_exposures(usable_events: int, events: int) -> str:
    return (
        f"Only {usable_events:,} of the {events:,} have a followee who ever retweeted the source, and too few of those "
        "retweets are close to them in time or come beside other people's."
    )


def coarse_clock(process: str) -> str:
    return (
        f"Her followees' retweets pile up at the very tick of a user's {process}, where the clock cannot say which "
        "came first. An effect faster than the clock is missed; finer times would show it."
    )


def mutual_links(share: float) -> str:
    return (
        f"{share:.0%} of links are mutual. Across such a link a retweet is both a cause and an effect, which cancel, "
        "so that influence shows only in the upper estimate."
    )


def few_usable(process: str, usable: float) -> str:
    return (
        f"Only {percent(usable)} of {process}s have a followee who ever retweeted the source. The rest count as not "
        "caused, so the share reads low if links or retweets are missing."
    )


def sampled(process: str, examined: int, events: int) -> str:
    return f"An even sample of {examined:,} of the {events:,} {process}s was examined."


def starter_packs(packed: int, follows: int) -> str:
    return f"{packed:,} of all {follows:,} follows were made by a starter pack, and are set apart."
