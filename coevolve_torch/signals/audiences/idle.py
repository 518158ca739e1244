"""A user hears her own events, as the shortfall of their decayed count below a threshold."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from coevolve_torch.signals.audiences.audience import Audience, Covariate, Mass, Offspring, RowPlan
from coevolve_torch.signals.fading.decayed_counts import DecayedCounts
from coevolve_torch.signals.fading.scan import faded, integrated
from coevolve_torch.signals.integrals.observed import observed_parts
from coevolve_torch.signals.integrals.running import Jumps, covering_heights, integrate_jumps, running_area
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.risk import Risk
from coevolve_torch.signals.rows import FixedRows
from coevolve_torch.signals.streams import Index, Slices, numbered_slices
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.indexing import distinct, expand_ranges, search_ranges, take
from coevolve_torch.support.segments import gather, segment_sum, sorted_segment_sum


class Idle(Audience):
    processes = ("leave",)
    streams_by = "user"
    offspring = Offspring(spontaneous=True, shortfall=True)
    is_sparse = False

    def join(
        self, index: Index, kinds: tuple[int, ...], user: Tensor, source: Tensor, ordinal: Tensor | None
    ) -> Slices:
        return numbered_slices(self.streams(index, kinds), user, ordinal)

    def rows(
        self, index: Index, covariate: Covariate, slots: WeightIndex, queries: Queries, device: torch.device
    ) -> RowPlan:
        activity = super().rows(index, covariate, slots, queries, device)
        count = len(queries.user)

        def shortfall(counts: DecayedCounts) -> Tensor:
            rows = activity(counts)
            return (covariate.threshold - sorted_segment_sum(rows.values(), rows.row, count)).clamp(min=0)

        return FixedRows(slots, queries, device, values=shortfall)

    def mass(self, risk: Risk, covariate: Covariate, slots: WeightIndex, device: torch.device) -> Mass:
        return Lulls(risk, covariate, slots, device)

    def running_mass(
        self,
        risk: Risk,
        covariate: Covariate,
        slots: WeightIndex,
        weights: Tensor,
        decays: Tensor | None,
        times: Tensor,
    ) -> Tensor:
        assert decays is not None
        return Lulls(risk, covariate, slots, weights.device).running(DecayedCounts(decays), weights, times)


class Lulls:
    """∫ max(0, h - activity), over the lulls between each user's posts. Activity only falls within a lull."""

    def __init__(self, risk: Risk, covariate: Covariate, slots: WeightIndex, device: torch.device) -> None:
        self.streams = covariate.audience.streams(risk.index, covariate.kinds)
        self.threshold = covariate.threshold
        self.size = len(slots)
        stays = risk.listed()
        stay, begin, end = observed_parts(risk.index.trace, stays.begin, stays.end)
        user = take(stays.user, stay)
        pieces = slots.split(slots.owner(user, user), begin, end)

        first, stop = self.streams.ranges(pieces.of(user))
        low = search_ranges(self.streams.time, first, stop, pieces.begin)
        high = search_ranges(self.streams.time, first, stop, pieces.end)
        piece, next_post = expand_ranges(low, high + 1)
        last_time = take(pad(self.streams.time, (1, 0)), next_post)
        next_time = take(pad(self.streams.time, (0, 1)), next_post)
        has_posted = next_post > take(first, piece)

        begin = torch.where(next_post > take(low, piece), last_time, take(pieces.begin, piece))
        end = torch.where(next_post < take(high, piece), next_time, take(pieces.end, piece))
        self.begin = begin.to(device)
        self.end = end.to(device)
        self.length = self.end - self.begin
        self.place = (next_post * has_posted).to(device)  # in the padded counts, where 0 stands for no post at all
        self.elapsed = ((begin - last_time) * has_posted).to(device)
        self.slot = take(pieces.slot, piece).to(device)

    def crossings(self, counts: DecayedCounts) -> tuple[Tensor, Tensor]:
        """For each lull, the wait until activity is below the threshold, and its value then; shapes (lulls,)."""
        level = pad(counts.after(self.streams), (0, 0, 1, 0))
        start = (gather(level, self.place) * faded(self.elapsed, counts.decays))[:, 0]
        wait = (start / self.threshold).clamp(min=1).log() / counts.decays
        return torch.minimum(wait, self.length), start.clamp(max=self.threshold)

    def __call__(self, counts: DecayedCounts) -> Tensor:
        """Shape (slots, 1)."""
        wait, level = self.crossings(counts)
        idle = self.length - wait
        mass = self.threshold * idle[:, None] - level[:, None] * integrated(idle, counts.decays)
        return segment_sum(mass, self.slot, self.size).clamp(min=0)

    def running(self, counts: DecayedCounts, weights: Tensor, times: Tensor) -> Tensor:
        """The weighted integral up to each time: the threshold's area while idle, less that of the activity."""
        wait, level = self.crossings(counts)
        weight = gather(weights, self.slot)
        idle_from = torch.minimum(self.begin + wait, self.end)
        activity = weight * level[:, None]
        jumps = [Jumps(idle_from, -activity), Jumps(self.end, activity * faded(self.length - wait, counts.decays))]
        grid = distinct(torch.cat([idle_from, self.end, times[:1]]))
        height = covering_heights(idle_from, self.end, self.threshold * weight[:, 0], grid)
        return running_area(grid, height, times) + integrate_jumps(jumps, counts.decays, times)
