"""Each event as a choice among the sources at risk, in dense blocks of their statistics."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from coevolve_torch.fitting.multiplicative.logit import Choices
from coevolve_torch.models.multiplicative.risk_sets import pool_of, sampled_sets, whole_sets
from coevolve_torch.signals.history import History
from coevolve_torch.signals.statistics import Statistic, block_of
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.indexing import take
from coevolve_torch.trace.kinds import KINDS

_CHEAP_PAIRS = 10_000_000  # up to which whole risk sets take seconds
_FEWEST_RIVALS = 10  # with fewer, sampling widens the intervals noticeably
_MOST_RIVALS = 200  # and more no longer narrow them
_PAIRS_AT_ONCE = 1 << 17
_KEPT_BYTES = 1_600_000_000


class ChoiceBlocks:
    """Blocks are kept up to a budget, and the rest made again on each pass. `rivals` is None for whole risk sets."""

    def __init__(
        self,
        history: History,
        process: str,
        statistics: Sequence[Statistic],
        sample: int | str,
        seed: int,
        progress: Callable[[int], Any],
    ) -> None:
        trace = history.trace
        self.history = history
        self.process = process
        self.statistics = statistics
        self.seed = seed
        self.progress = progress
        self.event = trace.events_of(KINDS.index(process))
        widest = self._widest_set()
        self.rivals = _rivals(sample, widest, len(self.event))
        self._events_at_once = max(1, _PAIRS_AT_ONCE // (self.rivals or widest))
        self._kept: list[Choices] = []
        self._left = on_device(trace.presence.left, history.device)
        # A log in which those who left are still retweeted shows that they could be chosen.
        self.with_departed = bool((trace.ordinal[self.event] > trace.presence.left[trace.source[self.event]]).any())

    def _widest_set(self) -> int:
        if self.process != "unfollow":
            return len(pool_of(self.history, self.process, "source"))
        trace = self.history.trace
        return int(np.diff(trace.spells.offsets)[trace.user[self.event]].max())

    def __call__(self) -> Iterator[Choices]:
        room = _KEPT_BYTES
        for number, start in enumerate(range(0, len(self.event), self._events_at_once)):
            block = self._kept[number] if number < len(self._kept) else self._block(start)
            room -= block.differences.nbytes + block.offset.nbytes
            if room >= 0 and number == len(self._kept):
                self._kept.append(block)
            yield block
            self.progress(len(block.cluster))

    def _block(self, start: int) -> Choices:
        history = self.history
        event = on_device(self.event[start : start + self._events_at_once], history.device)
        if self.rivals is None:
            pairs, offset = whole_sets(history, self.process, event)
        else:
            random = np.random.default_rng([self.seed, start])
            pairs, offset = sampled_sets(history, self.process, event, self.rivals, random)
        if not self.with_departed:
            has_left = pairs.ordinal > take(self._left, pairs.source)
            offset = offset.masked_fill(has_left.view_as(offset), -torch.inf)
        values = block_of(self.statistics, history, pairs).view(*offset.shape, -1)
        differences = (values - values[:, :1]) * offset.isfinite()[..., None]
        cluster = take(history.columns.user, event).long()
        if self.rivals is None:
            return Choices(differences, offset, cluster)
        return Choices(differences.float(), offset.float(), cluster)  # sampling's own error is far larger


def _rivals(sample: int | str, widest: int, events: int) -> int | None:
    """How many to draw for each event, or None to take them all."""
    if not isinstance(sample, str):
        return sample
    if sample == "all" or widest * events <= _CHEAP_PAIRS or widest <= 2 * _FEWEST_RIVALS:
        return None
    return int(np.clip(_CHEAP_PAIRS // events, _FEWEST_RIVALS, _MOST_RIVALS))
