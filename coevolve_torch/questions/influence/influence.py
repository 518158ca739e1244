"""`influence`: how many follows and retweets were caused by what people saw."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.questions.influence import breakdowns, sentences
from coevolve_torch.questions.influence.clusters import Clusters, interval
from coevolve_torch.questions.influence.exposures import (
    Exposures,
    Retweets,
    find_exposures,
    half_life_grid,
    retweets_by_source,
)
from coevolve_torch.questions.influence.groupings import columns_to_group_by
from coevolve_torch.questions.influence.mirror import FEWEST_EVENTS, MirrorTest, mirror_test, tie_excess
from coevolve_torch.questions.influence.result import HALF_LIFE_ROWS, Influence, ProcessInfluence
from coevolve_torch.questions.influence.share import caused_without_mirror, fit_share
from coevolve_torch.support.arrays import Array, pair_key, position_in
from coevolve_torch.support.budget import how_many_fit, within
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace, check_trace

_MAX_EVENTS = 1_000_000  # examined for a process; each takes memory for every half-life
_BYTES_PER_EVENT = 1000  # that is examined, with twenty half-lives
_ALWAYS_EXAMINED = 50_000  # however small the budget
_LINKS_SAMPLED = 100_000  # enough for the mutual share, which is shown to a percent
# A retweet's own effects come after it, and cancel part of its cause. In simulations that hid up to a quarter of the
# share, so the interval reaches that much higher.
_ECHO = 1.25
_FITTED_MARGIN = 2  # half-lives that an event must be from an end to be fitted; more would drop more events
_VOICE_WINDOW = 2  # half-lives within which a followee has "just spoken", by when her effect is down to a quarter
_NO_SHARE = 1e-6  # a smaller share is a fit that stayed at its bound
_COARSE_Z = 3  # an excess of ties that chance hardly ever gives
_FEW_USABLE = 0.5  # below it, most events could not count as caused, which deserves a note
_MANY_MUTUAL = 0.3  # above it, what mutual links hide deserves a note
_ALL_MUTUAL = 0.9  # above it, finding nothing says nothing


class _Evidence(NamedTuple):
    """The examined `events` of a process, and the test on them. `margin` and `clusters` follow the rows of `seen`."""

    events: Array
    half_lives: Array
    seen: Exposures
    margin: Array
    clusters: Clusters
    test: MirrorTest
    clock_is_coarse: bool

    @property
    def usable(self) -> float:
        return len(self.seen.event) / len(self.events)

    @property
    def could_find_any(self) -> bool:
        """Whether the test would find influence if it had caused every usable event."""
        return len(self.test.scales) > 0 and self.test.detectable.min() <= len(self.seen.event)


def influence(trace: Trace, *, by: str | Iterable[str] | None = None, memory: int | str | None = None) -> Influence:
    """How much of the following and retweeting was caused by seeing a followee's retweet of the source.

    Each event is compared with itself: did her followees speak of the source more just before she acted than just
    after? Fame, news, taste and the time of day raise both sides alike. It needs no fitted model.

    Args:
        trace: The events, from `read_trace`.
        by: One column of the users table to break the shares down by, or several. The default is every column that
            holds numbers, or at most 12 values.
        memory: A budget such as "1GB". If the events would not fit, an even sample of them is examined, with a note.

    Returns:
        An `Influence`. Its `follow` and `retweet` each have a `verdict`, and a `share` between `low` and `high`.
        That interval has a `level` of 90%.

    Examples:
        >>> found = ct.influence(ct.datasets.example())
        >>> print(found.follow.share, found.follow.low, found.follow.high)
    """
    check_trace(trace)
    columns = columns_to_group_by(trace, by)
    retweets = retweets_by_source(trace)
    with within(memory):
        return Influence(
            follow=_of_process(trace, "follow", retweets, columns),
            retweet=_of_process(trace, "retweet", retweets, columns),
        )


def _of_process(trace: Trace, process: str, retweets: Retweets, columns: Sequence[str]) -> ProcessInfluence:
    """Follows that a starter pack made are set apart: their cause is known, and they come dozens at a time."""
    events = trace.events_of(KINDS.index(process))
    if process == "follow" and trace.via is not None:
        packed = trace.via.is_not_null().to_numpy()[events]
        if packed.any():
            found = _of_events(trace, process, events[~packed], retweets, columns)
            note = sentences.starter_packs(int(packed.sum()), len(events))
            return replace(found, notes=(*found.notes, note))
    return _of_events(trace, process, events, retweets, columns)


def _of_events(
    trace: Trace, process: str, events: Array, retweets: Retweets, columns: Sequence[str]
) -> ProcessInfluence:
    """The verdict, with its numbers and its words."""
    lack = _lacking(trace, process, len(events), retweets)
    if lack is not None:
        return _cannot_tell(ProcessInfluence(len(events)), process, lack)

    evidence = _gather(trace, events, retweets)
    tested = ProcessInfluence(len(events), p_value=evidence.test.p_value, usable=evidence.usable)
    mutual = _mutual_share(trace) if process == "retweet" else 0.0
    limits = _limits(process, len(events), evidence, mutual)
    if not (evidence.test.rejects or evidence.could_find_any):
        too_few = sentences.too_few_exposures(len(evidence.seen.event), len(evidence.events))
        return _cannot_tell(tested, process, limits.get("coarse", too_few))

    found = _estimated(tested, trace, process, evidence, columns)
    if found.verdict == "found":
        if found.share < _NO_SHARE:
            return _cannot_tell(tested, process, sentences.UNEXPLAINED_EXCESS)
        return replace(found, sentences=sentences.share_found(found, trace, process), notes=tuple(limits.values()))
    if evidence.clock_is_coarse or mutual > _ALL_MUTUAL:
        reason = limits.pop("coarse" if evidence.clock_is_coarse else "mutual")
        return _cannot_tell(replace(found, high=1.0, notes=tuple(limits.values())), process, reason)
    return replace(found, sentences=sentences.none_found(found, trace, process), notes=tuple(limits.values()))


def _lacking(trace: Trace, process: str, events: int, retweets: Retweets) -> str | None:
    """Why the test cannot even be tried, if so."""
    if not events:
        return sentences.too_few_events(process, events)
    if not len(retweets.time):
        return sentences.NO_RETWEETS
    if not len(trace.spells.user):
        return sentences.NO_LINKS
    if trace.time[-1] == trace.time[0]:
        return sentences.NO_ORDER
    if events < 2 * FEWEST_EVENTS:
        return sentences.too_few_events(process, events)
    return None


def _cannot_tell(found: ProcessInfluence, process: str, reason: str) -> ProcessInfluence:
    return replace(found, verdict="cannot tell", sentences=sentences.cannot_tell(process, reason))


def _gather(trace: Trace, events: Array, retweets: Retweets) -> _Evidence:
    most = min(max(how_many_fit(_BYTES_PER_EVENT), _ALWAYS_EXAMINED), _MAX_EVENTS)
    examined = events[:: (len(events) - 1) // most + 1]
    half_lives = half_life_grid(trace, retweets, examined)
    seen = find_exposures(trace, retweets, examined, half_lives)
    clock_is_coarse = len(seen.event) > 0 and tie_excess(seen, Clusters(trace, seen.event)) > _COARSE_Z
    if not seen.near_share.all():  # some events have no near retweets but tied ones
        seen = seen.take(seen.near_share > 0)
    clusters = Clusters(trace, seen.event)
    margin = _margins(trace, trace.time[seen.event])
    test = mirror_test(seen, half_lives, margin, clusters)
    return _Evidence(examined, half_lives, seen, margin, clusters, test, clock_is_coarse)


def _margins(trace: Trace, time: Array) -> Array:
    """Each time's distance from the nearest gap, or end of the log."""
    gap_ends = [trace.offset(instant) for gap in trace.gaps for instant in gap]
    ends = np.sort([trace.time[0], trace.time[-1], *gap_ends])
    later = np.searchsorted(ends, time).clip(1, len(ends) - 1)
    return np.minimum(time - ends[later - 1], ends[later] - time)


def _mutual_share(trace: Trace) -> float:
    """The share of links whose reverse also held at some time."""
    links = pair_key(trace.spells.user, trace.spells.source)
    reverse = pair_key(trace.spells.source, trace.spells.user)
    sample = reverse[:: len(links) // _LINKS_SAMPLED + 1]
    return float(np.mean(position_in(links, sample) >= 0))


def _limits(process: str, events: int, evidence: _Evidence, mutual: float) -> dict[str, str]:
    """A note on each thing that limits the answer, by name."""
    limits = {}
    if evidence.clock_is_coarse:
        limits["coarse"] = sentences.coarse_clock(process)
    if mutual > _MANY_MUTUAL:
        limits["mutual"] = sentences.mutual_links(mutual)
    if evidence.usable < _FEW_USABLE:
        limits["usable"] = sentences.few_usable(process, evidence.usable)
    if len(evidence.events) < events:
        limits["sample"] = sentences.sampled(process, len(evidence.events), events)
    return limits


def _estimated(
    tested: ProcessInfluence, trace: Trace, process: str, evidence: _Evidence, columns: Sequence[str]
) -> ProcessInfluence:
    """Add the bounds; and if the test rejects, the share and where it is."""
    seen = evidence.seen
    test = evidence.test
    half_lives = evidence.half_lives
    examined = len(evidence.events)

    strongest = test.strongest()
    whole = evidence.margin >= _FITTED_MARGIN * half_lives[round(strongest)]
    fitted = fit_share(seen, strongest, whole)
    share = float(fitted.share.chance.sum()) / examined
    low, high = interval(share, evidence.clusters.variance(fitted.share.error) / examined**2)
    if process == "retweet":
        high *= _ECHO
    low, high = np.clip([low, high], 0, tested.usable).tolist()
    upper = caused_without_mirror(seen, round(fitted.scale)) / examined
    detectable = test.detectable / examined

    bounded = replace(
        tested,
        verdict="none",
        high=high,
        upper=upper,
        detectable=min(1.0, float(detectable.min())),
        lags=breakdowns.by_lag(seen, half_lives, evidence.clusters),
        half_lives=pl.DataFrame([half_lives[test.scales], test.z, detectable.clip(0, 1)], HALF_LIFE_ROWS).reverse(),
    )
    if not test.rejects:
        return bounded
    half_life = float(half_lives[0] / 2**fitted.scale)
    return replace(
        bounded,
        verdict="found",
        share=share,
        low=low,
        upper=max(upper, share),
        half_life=half_life,
        voices=breakdowns.by_voices(seen, _VOICE_WINDOW * half_life, whole, evidence.clusters),
        groups=breakdowns.by_groups(trace, evidence.events, seen, fitted.exposure, whole, columns),
    )
