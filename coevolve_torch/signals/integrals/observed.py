"""Lengths and integrals over intervals, leaving out the gaps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.fading.scan import faded, integrated, scan
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.indexing import as_tensors, expand_ranges, interpolate, rows_where, search, take
from coevolve_torch.support.segments import gather
from coevolve_torch.trace.trace import Trace


def observed_lengths(trace: Trace, begin: Tensor, end: Tensor) -> Tensor:
    """The lengths of intervals without their gaps."""
    if not len(trace.gap_bounds):
        return end - begin
    edges, so_far = as_tensors(trace.observed_so_far, begin.device)
    return interpolate(end, edges, so_far) - interpolate(begin, edges, so_far)


def _stretches(trace: Trace, device: torch.device) -> tuple[Tensor, Tensor]:
    """When each stretch between gaps opens and closes, from time 0 to the window's end."""
    opens = np.append(0.0, trace.gap_bounds[:, 1])
    closes = np.append(trace.gap_bounds[:, 0], trace.bounds[1])
    return on_device(opens, device), on_device(closes, device)


def observed_parts(trace: Trace, begin: Tensor, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Cut the gaps out of intervals in the window: for each part its interval's number, its begin and its end."""
    opens, closes = _stretches(trace, begin.device)
    first = search(closes, begin, "right")
    interval, stretch = expand_ranges(first, torch.maximum(search(opens, end), first))
    begin = torch.maximum(take(begin, interval), take(opens, stretch))
    end = torch.minimum(take(end, interval), take(closes, stretch))
    return interval, begin, end


class _Interrupted(NamedTuple):
    """The intervals, at `rows`, that touch a gap. Each has a part in its first and in its last stretch.

    Each `to_` is a delay from the interval's begin, and each `in_` a length. The whole stretches between are those from
    number `second` on, less those from `last` on. `stretch_waits` and `stretch_lengths` describe all stretches.
    """

    rows: Tensor
    to_first: Tensor
    in_first: Tensor
    to_last: Tensor
    in_last: Tensor
    second: Tensor
    last: Tensor
    to_second_opening: Tensor
    to_last_opening: Tensor
    stretch_waits: Tensor
    stretch_lengths: Tensor

    def integrals(self, decays: Tensor) -> Tensor:
        onward = scan(faded(self.stretch_waits, decays), integrated(self.stretch_lengths, decays), reverse=True)
        from_second = faded(self.to_second_opening, decays) * gather(onward, self.second)
        from_last = faded(self.to_last_opening, decays) * gather(onward, self.last)
        in_first = faded(self.to_first, decays) * integrated(self.in_first, decays)
        in_last = faded(self.to_last, decays) * integrated(self.in_last, decays)
        return in_first + in_last + (from_second - from_last)


def _interrupted(trace: Trace, begin: Tensor, end: Tensor) -> _Interrupted:
    opens, closes = _stretches(trace, begin.device)
    first = search(closes[:-1], begin, "right")
    last = search(opens[1:], end)
    rows = rows_where((first != last) | (begin < take(opens, first)) | (end > take(closes, last))).long()
    begin, end, first, last = (take(column, rows) for column in (begin, end, first, last))

    def part_in(stretch: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        start = torch.maximum(take(opens, stretch), begin)
        stop = torch.minimum(take(closes, stretch), end)
        return start - begin, (stop - start).clamp(min=0) * counts

    second = torch.minimum(first + 1, last)
    return _Interrupted(
        rows,
        *part_in(first, first <= last),
        *part_in(last, first < last),
        second=second,
        last=last,
        to_second_opening=(take(opens, second) - begin).clamp(min=0),
        to_last_opening=(take(opens, last) - begin).clamp(min=0),
        stretch_waits=opens.diff(prepend=opens[:1]),
        stretch_lengths=closes - opens,
    )


class Observed:
    """Called with decays: ∫ exp(−ω (τ − begin)) over the observed part of each interval, shape (intervals, K).

    `begins` is only called if the trace has gaps. `lengths` may be a function too, which saves memory on the CPU.
    """

    def __init__(
        self, trace: Trace, begins: Callable[[], Tensor], lengths: Tensor | Callable[[], Tensor], device: torch.device
    ) -> None:
        has_gaps = len(trace.gap_bounds) > 0
        if callable(lengths) and (device.type != "cpu" or has_gaps):
            lengths = lengths()
        self.lengths = lengths if callable(lengths) else lengths.to(device)
        self.interrupted = None
        if has_gaps:
            assert isinstance(lengths, Tensor)
            begin = begins()
            found = _interrupted(trace, begin, begin + lengths)
            self.interrupted = _Interrupted(*(column.to(device) for column in found))

    def __call__(self, decays: Tensor) -> Tensor:
        whole = integrated(self.lengths() if callable(self.lengths) else self.lengths, decays)
        if self.interrupted is None:
            return whole
        return whole.index_copy(0, self.interrupted.rows, self.interrupted.integrals(decays))
