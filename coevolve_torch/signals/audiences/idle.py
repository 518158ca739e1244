"""A user hears her own events, as the shortfall of their decayed count below a threshold."""

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.audiences.audience import Audience, Covariate, Mass, Offspring, RowPlan
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.integrals.running import covering_heights, integrate_jumps, running_area
from coevolve_torch.signals.risk import Risk
from coevolve_torch.signals.rows import FixedRows, Queries
from coevolve_torch.signals.scan import faded, integrated
from coevolve_torch.signals.streams import Index, Slices, numbered_slices
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, expand_ranges, search_ranges
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import gather, segment_sum, sorted_segment_sum
from coevolve_torch.trace.gaps import observed_parts


class Idle(Audience):
    processes, streams_by, is_sparse = ("leave",), "user", False
    offspring = Offspring(spontaneous=True, shortfall=True)

    def join(self, index: Index, kinds: tuple[int, ...], user: Array, source: Array, ordinal: Array | None) -> Slices:
        return numbered_slices(self.streams(index, kinds), user, ordinal)

    def rows(
        self, index: Index, covariate: Covariate, slots: WeightIndex, queries: Queries, device: torch.device
    ) -> RowPlan:
        activity, count = super().rows(index, covariate, slots, queries, device), len(queries.user)

        def shortfall(counts: DecayedCounts) -> Tensor:
            rows = activity(counts)
            return (covariate.threshold - sorted_segment_sum(rows.values(), rows.row, count)).clamp(min=0)

        return FixedRows(slots, queries, device, values=shortfall)

    def mass(self, index: Index, risk: Risk, covariate: Covariate, slots: WeightIndex, device: torch.device) -> Mass:
        return IdleMass(index, risk, covariate, slots, device)

    def running_mass(
        self,
        index: Index,
        risk: Risk,
        covariate: Covariate,
        slots: WeightIndex,
        weights: Tensor,
        decays: Tensor | None,
        times: Array,
    ) -> Array:
        assert decays is not None
        gaps = IdleMass(index, risk, covariate, slots, weights.device)
        return _running(gaps, DecayedCounts(decays), weights, times)


class IdleMass:
    """∫ max(0, h - activity), over the gaps between each user's posts. Activity only falls within a gap."""

    def __init__(
        self, index: Index, risk: Risk, covariate: Covariate, slots: WeightIndex, device: torch.device
    ) -> None:
        self.streams, self.threshold, self.size = (
            covariate.audience.streams(index, covariate.kinds),
            covariate.threshold,
            len(slots),
        )
        user, _, begin, end = risk.listed()
        whose, begin, end = observed_parts(index.trace.gap_bounds, begin, end)
        user = user[whose]
        which, slot, begin, end = slots.split(slots.owner(user, user), begin, end)
        first, stop = self.streams.offsets[user[which]], self.streams.offsets[user[which] + 1]
        low, high = (search_ranges(self.streams.time, first, stop, bound) for bound in (begin, end))
        span, following = expand_ranges(low, high + 1)
        times = np.append(self.streams.time, 0.0)
        self.begin = np.where(following > low[span], times[following - 1], begin[span])
        self.end = np.where(following < high[span], times[following], end[span])
        posted = following > first[span]
        # Place 0 of the padded counts stands for no post at all.
        columns = (following * posted, (self.begin - times[following - 1]) * posted, self.end - self.begin, slot[span])
        self.place, self.elapsed, self.length, self.slot = (on_device(column, device) for column in columns)

    def crossings(self, counts: DecayedCounts) -> tuple[Tensor, Tensor]:
        """For each gap, the wait until activity is below the threshold, and its value then; shapes (gaps,)."""
        level = torch.nn.functional.pad(counts.after(self.streams), (0, 0, 1, 0))
        start = (gather(level, self.place) * faded(self.elapsed, counts.decays))[:, 0]
        wait = (start / self.threshold).clamp(min=1).log() / counts.decays
        return torch.minimum(wait, self.length), start.clamp(max=self.threshold)

    def __call__(self, counts: DecayedCounts) -> Tensor:
        wait, level = self.crossings(counts)
        idle = self.length - wait
        mass = self.threshold * idle[:, None] - level[:, None] * integrated(idle, counts.decays)
        return segment_sum(mass, self.slot, self.size).clamp(min=0)


def _running(gaps: IdleMass, counts: DecayedCounts, weights: Tensor, times: Array) -> Array:
    wait, level = gaps.crossings(counts)
    weight, begin = gather(weights, gaps.slot), np.minimum(gaps.begin + wait.cpu().numpy(), gaps.end)
    start = weight * level[:, None]
    jumps = [(begin, -start), (gaps.end, start * faded(gaps.length - wait, counts.decays))]
    grid = np.unique(np.concatenate([begin, gaps.end, times[:1]]))
    height = covering_heights(begin, gaps.end, gaps.threshold * weight[:, 0].cpu().numpy(), grid)
    return running_area(grid, height, times) + integrate_jumps(jumps, counts.decays, times)
