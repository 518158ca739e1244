"""Each event as a choice among the sources at risk, in dense blocks of their statistics."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from coevolve_torch.fitting.multiplicative.logit import Choices
from coevolve_torch.models.multiplicative.history import History
from coevolve_torch.models.multiplicative.risk_sets import pool_of, sampled_sets, whole_sets
from coevolve_torch.models.multiplicative.statistics import Statistic, block_of
from coevolve_torch.support.devices import on_device
from coevolve_torch.trace.kinds import KINDS

_CHEAP_PAIRS, _RIVALS = 10_000_000, (10, 200)
_PAIRS_AT_ONCE, _KEPT_BYTES = 1 << 17, 1_600_000_000


class ChoiceBlocks:
    """Blocks are kept up to a budget, and the rest made again on each pass. `rivals` is None for whole risk sets."""

    def __init__(
        self,
        history: History,
        process: str,
        statistics: Sequence[Statistic],
        sample: int | str,
        seed: int,
        progress: Callable[[int], Any] | None,
    ) -> None:
        self.history, self.process, self.statistics, self.seed = history, process, statistics, seed
        self.progress, trace = progress, history.trace
        self.event = event = trace.events_of(KINDS.index(process))
        most = len(pool_of(history, process, "source"))
        if process == "unfollow":
            most = int(np.diff(trace.spells.offsets)[trace.user[event]].max())
        self.rivals = None if isinstance(sample, str) else sample
        if sample == "auto" and most * len(event) > _CHEAP_PAIRS and most > 2 * _RIVALS[0]:
            self.rivals = int(np.clip(_CHEAP_PAIRS // len(event), *_RIVALS))
        self._step = max(1, _PAIRS_AT_ONCE // (self.rivals or most))
        self._kept: list[Choices] = []
        # A log in which those who left are still retweeted shows that they could be chosen.
        self.with_departed = bool((trace.ordinal[event] > trace.presence.left[trace.source[event]]).any())

    def __call__(self) -> Iterator[Choices]:
        room = _KEPT_BYTES
        for number, start in enumerate(range(0, len(self.event), self._step)):
            block = self._kept[number] if number < len(self._kept) else self._block(start)
            room -= block.differences.nbytes + block.offset.nbytes
            if room >= 0 and number == len(self._kept):
                self._kept.append(block)
            yield block
            if self.progress is not None:
                self.progress(len(block.cluster))

    def _block(self, start: int) -> Choices:
        history, trace, event = self.history, self.history.trace, self.event[start : start + self._step]
        if self.rivals is None:
            pairs, offset = whole_sets(history, self.process, event)
        else:
            random = np.random.default_rng([self.seed, start])
            pairs, offset = sampled_sets(history, self.process, event, self.rivals, random)
        if not self.with_departed:
            offset[(pairs.ordinal > trace.presence.left[pairs.source]).reshape(offset.shape)] = -np.inf
        values = block_of(self.statistics, history, pairs).view(*offset.shape, -1)
        differences = (values - values[:, :1]) * on_device(np.isfinite(offset), history.device)[..., None]
        parts = (differences, on_device(offset, history.device))
        cluster = on_device(trace.user[event].astype(np.int64), history.device)
        return Choices(*(parts if self.rivals is None else (parts[0].float(), parts[1].float())), cluster)
