"""What the neural model sees of a pair: a row of numbers, in named groups, from strictly earlier events.

Saved models depend on these columns and their order. A change to them needs a new version of the stored format.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.models.multiplicative.columns import Encoding, encoded
from coevolve_torch.models.multiplicative.history import History
from coevolve_torch.models.multiplicative.paths import degrees, linked
from coevolve_torch.models.multiplicative.walks import meeting_chances
from coevolve_torch.signals.audiences import AUDIENCES
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.rows import Queries
from coevolve_torch.signals.streams import Streams
from coevolve_torch.support.arrays import Array, run_starts
from coevolve_torch.support.devices import on_device
from coevolve_torch.trace.kinds import FOLLOW, RETWEET, TWEET
from coevolve_torch.trace.selection import take_events
from coevolve_torch.trace.trace import Trace

_SPANS = np.geomspace(1e-5, 1, 8)  # time constants, as shares of the training window
_EVENT_SPANS = np.array([5.0, 50, 500, 5000])  # and in events of the whole log, whose pace may change
_ALL, _FEW = slice(None), slice(1, None, 2)
_RECENT, _KNOWN = 1 / np.arange(2, 18, dtype=np.float32), np.ones(32, np.float32)
_PERIODS = np.array([1, 0.5, 7])  # days
_POSTS = (TWEET, RETWEET)
_TICKS, _NEVER, _FIXED_POINT = 1e6, 100.0, 1 << 20


class Features:
    """Identical rows, such as a message to an address that is listed twice, count once in its `history`.

    `duration` is the training window's length, and `day` a day's, or None if the times are not dates.
    """

    def __init__(
        self, trace: Trace, device: torch.device, duration: float, day: float | None, encoding: Encoding
    ) -> None:
        self.trace, self.duration, self.day, self.encoding = trace, duration, day, encoding
        fresh = run_starts(trace.ordinal, trace.kind, trace.user, trace.source)
        self.history = History(trace if fresh.all() else take_events(trace, np.flatnonzero(fresh)), device)
        self._ordinals = np.append(0, np.cumsum(fresh)).astype(np.int32)

    def ordinal_in_history(self, ordinal: Array) -> Array:
        return self._ordinals[ordinal]

    def block(self, pairs: Queries) -> Tensor:
        """Shape (pairs, features). The ordinals are the history's."""
        return torch.cat([part for _, part in self._groups(pairs)], 1)

    @cached_property
    def names(self) -> list[str]:
        """Each feature's group."""
        anyone = np.zeros(1, np.int32)
        groups = self._groups(Queries(anyone, anyone, np.zeros(1), anyone))
        return [name for name, part in groups for _ in range(part.shape[1])]

    def _groups(self, pairs: Queries) -> Iterator[tuple[str, Tensor]]:
        history, turned = self.history, pairs._replace(user=pairs.source, source=pairs.user)
        for retweeted, follows, ends in (("repeat", "linked", pairs), ("reciprocal", "linked_back", turned)):
            yield retweeted, self._stream("pair", (RETWEET,), ends, _ALL)
            yield follows, self._stream("pair", (FOLLOW,), ends, _FEW)
            yield follows, self._columns(linked(history, ends.user, ends.source, ends.ordinal))
        for name, acts, receives in (("user", pairs, turned), ("source", turned, pairs)):
            activity, fame = f"{name}_activity", f"{name}_popularity"
            yield activity, self._stream("user", (RETWEET,), acts, _ALL)
            yield activity, self._stream("user", (TWEET,), acts, _FEW)
            yield activity, self._stream("user", (FOLLOW,), acts, _FEW)
            yield activity, self._columns(degrees(history, "user", acts.user, acts.ordinal)).log1p_()
            yield activity, self._ages(acts)
            if self.day is not None:
                yield activity, self._rhythm(acts, _PERIODS * self.day)
            yield fame, self._stream("source", (RETWEET,), receives, _ALL)
            yield fame, self._stream("source", (FOLLOW,), receives, _FEW)
            yield fame, self._columns(degrees(history, "source", acts.user, acts.ordinal)).log1p_()
        for name, kinds, spans in (("exposure", _POSTS, _ALL), ("triadic", (FOLLOW,), _FEW)):
            heard = history.decayed("followers", kinds, tuple(1 / (_SPANS[spans] * self.duration)), pairs).float()
            yield name, torch.cat([heard, 100 * heard], 1).log1p_()  # a faint signal can outweigh a fainter baseline
        for contacts, weights in ((history.meetings, _RECENT), (history.acquaintances, _KNOWN)):
            yield "walks", on_device(meeting_chances(contacts, weights, pairs), history.device).mul_(1e4).log1p_()
        yield "context", self._stream("everyone", _POSTS, pairs, _FEW)
        yield "context", self._columns(pairs.user == pairs.source)
        for column in self.encoding:
            yield f"column {column['name']}", self._columns(*encoded(column, history, pairs))

    def _columns(self, *columns: Array) -> Tensor:
        return on_device(np.stack(columns, 1, dtype=np.float32), self.history.device)

    def _latest(self, audience: str, kinds: tuple[int, ...], pairs: Queries) -> tuple[Streams, Array, Array]:
        """For each pair, one more than the place of the latest event that it heard, or 0; and how many it heard."""
        index = self.history.index
        found = AUDIENCES[audience].join(index, kinds, pairs.user, pairs.source, pairs.ordinal)
        place, count = np.zeros((2, len(pairs.user)), np.int32)
        place[found.query], count[found.query] = found.high, found.high - found.first
        return AUDIENCES[audience].streams(index, kinds), place, count

    def _stream(self, audience: str, kinds: tuple[int, ...], pairs: Queries, spans: slice) -> Tensor:
        """On both clocks, the decayed counts and the age of the latest event; the plain count; and if there is none."""
        streams, place, count = self._latest(audience, kinds, pairs)
        time, ordinal, levels, decays = self.history.once((streams, spans.step), lambda: self._levels(streams, spans))
        ages = self._columns(
            np.where(count, (pairs.time - time[place]) * (_TICKS / self.duration), 0),
            np.where(count, pairs.ordinal - ordinal[place], 0),
        )
        counts = (ages @ decays).clamp_(min=-30).exp_().mul_(levels.index_select(0, on_device(place, levels.device)))
        return torch.cat([counts, ages, self._columns(count, (count == 0) * _NEVER)], 1).add_(1).log_()

    def _levels(self, streams: Streams, spans: slice) -> tuple[Array, Array, Tensor, Tensor]:
        """Each place's time, ordinal and decayed counts, after a row for none; and the matrix from ages to exponents."""
        ordinals = self.history.trace.ordinal[streams.event].astype(np.float64)
        by_time, by_event = 1 / (_SPANS[spans] * self.duration), 1 / _EVENT_SPANS[spans]
        clocks = ((by_time, streams), (by_event, replace(streams, time=ordinals)))
        levels = torch.cat([DecayedCounts(torch.tensor(decays)).after(clock).float() for decays, clock in clocks], 1)
        exponents = -torch.block_diag(torch.tensor(by_time * self.duration / _TICKS), torch.tensor(by_event)).float()
        padded, device = torch.nn.functional.pad(levels, (0, 0, 1, 0)), self.history.device
        return np.append(0, streams.time), np.append(0, ordinals), padded.to(device), exponents.to(device)

    def _ages(self, pairs: Queries) -> Tensor:
        """How long ago the user had her n-th latest meeting, and made her n-th latest and her first acquaintance."""
        history, time, columns = self.history, self.history.trace.time, list[Array]()
        for contacts, backs in ((history.meetings, (1, 2, 4, 8)), (history.acquaintances, (1, 3, 1 << 30))):
            first, stop = contacts.before(pairs.user, pairs.ordinal)
            ordinals = history.once(backs, lambda known=contacts: np.append(known.ordinal, -1))  # type: ignore[misc]
            times = history.once("times", lambda: np.append(time, time[0] if len(time) else 0))  # for initial links
            for back in backs:
                ordinal = ordinals[np.maximum(stop - back, first)]
                ages = (pairs.ordinal - ordinal, np.maximum(pairs.time - times[ordinal], 0) * (_TICKS / self.duration))
                columns += [np.where(stop > first, age, 0) for age in ages]
        return self._columns(*columns).log1p_()

    def _rhythm(self, pairs: Queries, periods: Array) -> Tensor:
        """How well this hour and weekday suit the user: the mean cosine of the lags to her earlier posts."""
        streams, place, count = self._latest("user", _POSTS, pairs)

        def sums() -> Array:  # of integers, so that a difference of two owes nothing to other users' later events
            angle = 2 * np.pi * (streams.time[:, None] / periods % 1)
            phases = (_FIXED_POINT * np.hstack([np.cos(angle), np.sin(angle)])).astype(np.int64)
            return np.cumsum(np.pad(phases, ((1, 0), (0, 0))), 0)

        total = self.history.once("rhythm", sums)
        mean = self._columns(*((total[place] - total[place - count]).T / (_FIXED_POINT * (count + 10.0))))
        angle = self._columns(*(2 * np.pi * (pairs.time / period % 1) for period in periods))
        return mean[:, : len(periods)] * angle.cos() + mean[:, len(periods) :] * angle.sin()
