"""Integrals of a fading signal over intervals, leaving out the spans that were not observed."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.scan import faded, integrated, scan
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import gather
from coevolve_torch.trace.trace import Trace


class Observed:
    """Called with decays: ∫ exp(−ω (τ − begin)) over the observed part of each interval, shape (intervals, K).

    `begins` is only called if the trace has gaps. `length` may be a function too, which saves memory.
    """

    def __init__(
        self, trace: Trace, begins: Callable[[], Array], length: Array | Callable[[], Array], device: torch.device
    ) -> None:
        if callable(length) and (device.type != "cpu" or len(trace.gap_bounds)):
            length = length()
        self.length, self.cut = length if callable(length) else on_device(length, device), None
        if callable(length) or not len(gaps := trace.gap_bounds):
            return
        begin = begins()
        stretches = np.append(0.0, gaps[:, 1]), np.append(gaps[:, 0], trace.bounds[1])
        opens, closes = (np.asarray(ends, like=begin) for ends in stretches)
        first = np.searchsorted(closes[:-1], begin, "right")
        last = np.searchsorted(opens[1:], begin + length, "left")
        rows = np.flatnonzero((first != last) | (begin < opens[first]) | (begin + length > closes[last]))
        begin, end, first, last = begin[rows], (begin + length)[rows], first[rows], last[rows]

        def part(stretch: Array, counts: Array) -> list[Array]:
            start = np.maximum(opens[stretch], begin)
            return [start - begin, counts * np.maximum(np.minimum(closes[stretch], end) - start, 0)]

        second = np.minimum(first + 1, last)  # the whole stretches between are those from here, less those from `last`
        middle = [second, last, np.maximum(opens[second] - begin, 0), np.maximum(opens[last] - begin, 0)]
        columns = [rows, *part(first, first <= last), *part(last, first < last), *middle]
        self.cut = [on_device(column, device) for column in (*columns, np.diff(np.append(0, opens)), closes - opens)]

    def __call__(self, decays: Tensor) -> Tensor:
        whole = integrated(
            self.length if isinstance(self.length, Tensor) else on_device(self.length(), decays.device), decays
        )
        if self.cut is None:
            return whole
        rows, to_first, in_first, to_last, in_last, second, last, to_second, to_last_open, step, length = self.cut
        onward = scan(faded(step, decays), integrated(length, decays), reverse=True)
        middle = faded(to_second, decays) * gather(onward, second) - faded(to_last_open, decays) * gather(onward, last)
        ends = faded(to_first, decays) * integrated(in_first, decays) + faded(to_last, decays) * integrated(
            in_last, decays
        )
        return whole.index_copy(0, rows, ends + middle)
