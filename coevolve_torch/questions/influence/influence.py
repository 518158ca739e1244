"""`influence`: how many follows and retweets were caused by what people saw."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from coevolve_torch.questions.influence import breakdowns
from coevolve_torch.questions.influence.clusters import Clusters, interval
from coevolve_torch.questions.influence.exposures import (
    Exposures,
    Retweets,
    find_exposures,
    half_life_grid,
    retweets_by_source,
)
from coevolve_torch.questions.influence.mirror import FEWEST_EVENTS, LEVEL, MirrorTest, mirror_test, tie_excess
from coevolve_torch.questions.influence.result import HALF_LIVES, Influence, ProcessInfluence, p_text, percent
from coevolve_torch.questions.influence.share import caused_without_mirror, fit_share
from coevolve_torch.support.arrays import Array, pair_key, position_in
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.kinds import KINDS, RETWEET
from coevolve_torch.trace.trace import Trace, check_trace

_MAX_EVENTS = 1_000_000
# A retweet's own effects come after it, and cancel part of its cause. In simulations that hid up to a quarter of the
# share, so the interval reaches that much higher.
_ECHO = 1.25
_COARSE_Z, _FEW_USABLE, _MANY_MUTUAL, _ALL_MUTUAL = 3, 0.5, 0.3, 0.9


def influence(trace: Trace, *, by: str | Sequence[str] | None = None) -> Influence:
    """How much of the following and retweeting was caused by seeing a followee's retweet of the source.

    Each event is compared with itself: did her followees speak of the source more just before she acted than just
    after? Fame, news, taste and the time of day raise both sides alike. It needs no fitted model.

    Args:
        trace: The events, from `read_trace`.
        by: Columns of the users table to break the shares down by. The default is every column that holds numbers,
            or at most 12 values.

    Returns:
        An `Influence`. Its `follow` and `retweet` each have a `verdict`, and a `share` between `low` and `high`.

    Examples:
        >>> found = ct.influence(ct.datasets.example())
        >>> print(found.follow.share, found.follow.low, found.follow.high)
    """
    check_trace(trace)
    columns, retweets = _columns(trace, by), retweets_by_source(trace)
    return Influence(*(_of_process(trace, process, retweets, columns) for process in ("follow", "retweet")))


def _columns(trace: Trace, by: str | Sequence[str] | None) -> list[str]:
    table = pl.DataFrame() if trace.user_attributes is None else trace.user_attributes.columns
    if by is None:
        return [
            c.name
            for c in table
            if c.n_unique() > 1 and (c.dtype.is_numeric() or c.n_unique() <= breakdowns.MAX_LEVELS)
        ]
    names = [by] if isinstance(by, str) else list(by)
    for name in names:
        if not table.width:
            raise CoevolveError(f"There is no column {name} to group by. Give a table of users that has it.")
        check_choice("The column to group by", name, table.columns)
    return names


def _of_process(trace: Trace, process: str, retweets: Retweets, columns: Sequence[str]) -> ProcessInfluence:
    """Follows that a starter pack made are set apart: their cause is known, and they come dozens at a time."""
    every = trace.events_of(KINDS.index(process))
    if process != "follow" or trace.via is None or not (packed := trace.via.is_not_null().to_numpy()[every]).any():
        return _of_events(trace, process, every, retweets, columns)
    found = _of_events(trace, process, every[~packed], retweets, columns)
    note = f"{packed.sum():,} of all {len(every):,} follows were made by a starter pack, and are set apart."
    return replace(found, notes=(*found.notes, note))


def _of_events(
    trace: Trace, process: str, every: Array, retweets: Retweets, columns: Sequence[str]
) -> ProcessInfluence:
    if reason := _lacking(trace, process, len(every), retweets):
        return _cannot_tell(ProcessInfluence(len(every), ""), process, reason)
    events = every[:: (len(every) - 1) // _MAX_EVENTS + 1]
    half_lives = half_life_grid(trace, retweets, events)
    seen = find_exposures(trace, retweets, events, half_lives)
    coarse = len(seen.event) > 0 and tie_excess(seen, Clusters(trace, seen.event)) > _COARSE_Z
    seen = seen if seen.near_share.all() else seen.take(seen.near_share > 0)
    clusters, margin = Clusters(trace, seen.event), _margins(trace, trace.time[seen.event])
    test = mirror_test(seen, half_lives, margin, clusters)
    usable, mutual = len(seen.event) / len(events), _mutual_share(trace) if process == "retweet" else 0.0
    found = ProcessInfluence(len(every), "", p_value=test.p_value, usable=usable)
    limits = _limits(process, usable, coarse, mutual)
    if len(events) < len(every):
        limits["sample"] = f"An even sample of {len(events):,} of the {len(every):,} {process}s was examined."
    if not len(test.scales) or test.detectable.min() > len(seen.event):
        few = (
            f"Only {len(seen.event):,} of the {len(events):,} have a followee who ever retweeted the source, and too "
            "few of those retweets are close to them in time or come beside other people's."
        )
        if test.p_value >= LEVEL:
            return _cannot_tell(found, process, limits.get("coarse", few))

    found = _estimated(found, trace, events, seen, half_lives, margin, clusters, test, columns)
    if found.verdict == "none" and (coarse or mutual > _ALL_MUTUAL):
        reason = limits.pop("coarse" if coarse else "mutual")
        return _cannot_tell(replace(found, high=1.0, notes=tuple(limits.values())), process, reason)
    if found.verdict == "found" and found.share < 1e-6:
        reason = "The test finds an excess that no share explains, as when activity drifts as slowly as the effect."
        return _cannot_tell(ProcessInfluence(len(every), "", p_value=test.p_value, usable=usable), process, reason)
    return replace(found, summary=_summary(found, trace, process), notes=tuple(limits.values()))


def _estimated(
    found: ProcessInfluence,
    trace: Trace,
    events: Array,
    seen: Exposures,
    half_lives: Array,
    margin: Array,
    clusters: Clusters,
    test: MirrorTest,
    columns: Sequence[str],
) -> ProcessInfluence:
    strongest = test.strongest()
    whole = margin >= 2 * half_lives[round(strongest)]
    (chance, error), scale, exposure = fit_share(seen, strongest, whole)
    share, half_life = float(chance.sum()) / len(events), float(half_lives[0] / 2**scale)
    ends = interval(share, clusters.variance(error) / len(events) ** 2)
    low, high = np.clip(ends * [1, _ECHO if trace.kind[events[0]] == RETWEET else 1], 0, found.usable).tolist()
    upper, detectable = caused_without_mirror(seen, round(scale)) / len(events), test.detectable / len(events)
    found = replace(
        found,
        verdict="none",
        high=high,
        upper=upper,
        detectable=min(1.0, float(detectable.min())),
        lags=breakdowns.by_lag(seen, half_lives, clusters),
        half_lives=pl.DataFrame([half_lives[test.scales], test.z, detectable.clip(0, 1)], HALF_LIVES).reverse(),
    )
    if test.p_value >= LEVEL:
        return found
    return replace(
        found,
        verdict="found",
        share=share,
        low=low,
        upper=max(upper, share),
        half_life=half_life,
        voices=breakdowns.by_voices(seen, 2 * half_life, whole, clusters),
        groups=breakdowns.by_groups(trace, events, seen, exposure, whole, columns),
    )


def _margins(trace: Trace, time: Array) -> Array:
    """Each time's distance from the nearest gap, or end of the log."""
    ends = np.sort([trace.time[0], trace.time[-1], *(trace.offset(instant) for gap in trace.gaps for instant in gap)])
    later = np.searchsorted(ends, time).clip(1, len(ends) - 1)
    return np.minimum(time - ends[later - 1], ends[later] - time)


def _lacking(trace: Trace, process: str, events: int, retweets: Retweets) -> str | None:
    if not events:
        return f"There are no {process}s to explain."
    if not len(retweets.time):
        return "There are no retweets, so nobody is known to have seen anything."
    if not len(trace.spells.user):
        return "There are no links, so who saw what is unknown. Give the follows, or the initial links (edges)."
    if trace.time[-1] == trace.time[0]:
        return "All events have the same time, so the clock cannot say what came first."
    if events < 2 * FEWEST_EVENTS:
        return f"There are only {events}."
    return None


def _cannot_tell(found: ProcessInfluence, process: str, reason: str) -> ProcessInfluence:
    summary = f"The trace cannot tell whether exposure causes {process}s. {reason}"
    return replace(found, verdict="cannot tell", summary=summary)


def _mutual_share(trace: Trace) -> float:
    links = pair_key(trace.spells.user, trace.spells.source)
    reverse = pair_key(trace.spells.source, trace.spells.user)[:: len(links) // 100_000 + 1]
    return float(np.mean(position_in(links, reverse) >= 0))


def _limits(process: str, usable: float, coarse: bool, mutual: float) -> dict[str, str]:
    limits = {}
    if coarse:
        limits["coarse"] = (
            f"Her followees' retweets pile up at the very tick of a user's {process}, where the clock cannot say which "
            "came first. An effect faster than the clock is missed; finer times would show it."
        )
    if mutual > _MANY_MUTUAL:
        limits["mutual"] = (
            f"{mutual:.0%} of links are mutual. Across such a link a retweet is both a cause and an effect, which "
            "cancel, so that influence shows only in the upper estimate."
        )
    if usable < _FEW_USABLE:
        limits["usable"] = (
            f"Only {percent(usable)} of {process}s have a followee who ever retweeted the source. The rest count as "
            "not caused, so the share reads low if links or retweets are missing."
        )
    return limits


def _summary(found: ProcessInfluence, trace: Trace, process: str) -> str:
    if found.half_life is not None:
        return (
            f"Exposure caused {percent(found.share)} of the {found.events:,} {process}s (90% interval "
            f"{percent(found.low)} to {percent(found.high)}, {p_text(found.p_value)}), with a half-life of "
            f"{duration_text(trace, found.half_life)}. Counting what may be common causes too gives "
            f"{percent(found.upper)}."
        )
    table = found.half_lives
    best, slowest = table.sort("detectable").row(0, named=True), table.row(-1, named=True)
    reach = [
        f"{percent(row['detectable'])} with a half-life of {duration_text(trace, row['half_life'])}"
        for row in ([best] if best == slowest or slowest["detectable"] >= found.usable else [best, slowest])
    ]
    return (
        f"There is no sign that exposure caused any of the {found.events:,} {process}s ({p_text(found.p_value)}). "
        f"The test could have found a share of {', or of '.join(reach)}."
    )
