"""The concave problem that every fit reduces to, with its certificate."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.fitting.shards.deciding import as_the_leader_has
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.shards.workers import total
from coevolve_torch.fitting.solvers.design import ProcessDesign
from coevolve_torch.fitting.solvers.prior import TINY, Prior
from coevolve_torch.fitting.solvers.sparse_matrix import Entries, add_transposed, larger_shares, outer_products, times
from coevolve_torch.fitting.solvers.weight_vector import WeightVector
from coevolve_torch.support.devices import empty
from coevolve_torch.support.indexing import rows_where, take
from coevolve_torch.support.segments import gather, segment_sum

_MAX_DENSE = 160  # weights; with more, their curvature as a matrix costs more than conjugate gradients
MANY_EVENTS = 50_000  # from so many on, a rougher look at them saves more than it costs
_SAFELY_BELOW = 0.99  # a sum of shares is no less than its largest, but for rounding
_LEAST_START = 1e-3  # events that a starting weight expects; from fewer it would take many steps to grow


@dataclass
class Shard:
    """So many events, with their rows of the matrix, and the block of each, (count,), or empty if all share one."""

    count: int
    matrix: list[Entries]
    block_of_row: Tensor


class Point(NamedTuple):
    """Weights and their pull Aᵀ(1/λ), both (active,); each block's sum of log λ; and each shard's 1/λ."""

    weights: Tensor
    pull: Tensor
    log_rates: Tensor
    inverse_rates: list[Tensor]


class Touched(NamedTuple):
    """The weights of one term that have an event: the sorted numbers of `runs`, each of `width` adjacent ones."""

    runs: Tensor
    width: int

    def cells(self) -> Tensor:
        """Their places among the term's flattened coefficients, on the CPU."""
        return (self.runs.cpu()[:, None] * self.width + torch.arange(self.width, device="cpu")).reshape(-1)


class Core(NamedTuple):
    """A problem and its point, narrowed to the active weights with the numbers `kept`."""

    problem: "Problem"
    point: Point
    kept: Tensor


class Problem:
    """Maximise Σ log(aᵢ · w) + pseudo · log w - mass · w over w ≥ 0.

    Only the *active* weights, which some event touches, are kept; the others have a closed form, and no vector of them
    all is ever made. A weight with no mass is held at 0, and an event that no other weight explains is left out.

    Attributes:
        mass: With the prior's, shape (active,). `pseudo` and `inverse_mass` have that shape too.
        data_masses: Without the prior's, for all coefficients of each term.
        runs: For each term, the numbers of its active runs. A run is the adjacent weights that one entry touches.
        block: Of each active weight, if there are several `blocks`.
        events: Of each block, with the prior's; shape (blocks,).
        count: The events that some weight explains, on all workers. `impossible_count` has the rest.
    """

    def __init__(
        self, vector: WeightVector, design: ProcessDesign, shards: Shards, prior: list[Prior] | None = None
    ) -> None:
        self.vector = vector
        self.prior = prior
        self.keep = shards.keep
        self.device = shards.device
        self.shift = design.shift
        self.blocks = vector.blocks
        self.data_masses = vector.masses(design.masses)
        not_yet_known = torch.zeros(0, dtype=torch.int32, device=self.device)
        self.shards = [Shard(rows.events, self._kept(vector.rows(rows)), not_yet_known) for rows in design.shards]
        self.widths = [entries.width for entries in self.shards[0].matrix]

        touched = self._touched_runs()
        self.runs = [flags.nonzero()[:, 0] for flags in touched]
        self.sizes = [len(runs) * width for runs, width in zip(self.runs, self.widths, strict=True)]
        if prior is None:
            self.mass = self.active(self.data_masses)
            self.pseudo = torch.zeros_like(self.mass)
        else:
            self.mass = self.active(map(Prior.with_mass, prior, self.data_masses))
            self.pseudo = self.active(one.events for one in prior)
        self.block = self._block_of_weights()
        self.inverse_mass = torch.reciprocal(self.mass, out=self._room(len(self.mass))).nan_to_num_(posinf=0.0)

        self.events, impossible = self._narrow_shards(touched)
        self.count = int(self.events.sum())
        self.impossible_count = int(impossible)
        if prior is not None:
            self.events = self.events + self.by_block(self.pseudo)

    def _room(self, size: int) -> Tensor:
        return empty(size, device=self.device)

    def _kept(self, matrix: list[Entries]) -> list[Entries]:
        """With its cells put away as the design's rows and values already are."""
        return [entries._replace(cell=self.keep(entries.cell)) for entries in matrix]

    def _runs_of(self, matrix: list[Entries]) -> Iterator[Tensor]:
        """For each term, the number within it of each entry's run."""
        for entries, start, width in zip(matrix, self.vector.starts, self.widths, strict=True):
            yield entries.cell - start if width == 1 else (entries.cell - start).div_(width, rounding_mode="trunc")

    def _touched_runs(self) -> list[Tensor]:
        """For each term, whether an event on any worker touches each of its runs."""
        run_counts = [size // width for size, width in zip(self.vector.sizes, self.widths, strict=True)]
        terms = len(run_counts)
        if self.vector.shared and sum(run_counts) == terms:  # an entry anywhere touches all that its term has
            counts = [sum(len(shard.matrix[term].row) > 0 for shard in self.shards) for term in range(terms)]
            hits = torch.tensor(counts).to(self.device)
        else:
            hits = torch.zeros(sum(run_counts), dtype=torch.int32, device=self.device)
            for _, matrix in self.passes():
                for of_term, runs in zip(hits.split(run_counts), self._runs_of(matrix), strict=True):
                    of_term.index_fill_(0, runs.long(), 1)
        return list((total(hits) > 0).split(run_counts))

    def _block_of_weights(self) -> Tensor:
        if not self.vector.by_owner:
            return torch.zeros(0, dtype=torch.int32, device=self.device)
        owners = torch.arange(self.blocks, dtype=torch.int32, device=self.device)[:, None]
        return self.active([owners] * len(self.runs))

    def _narrow_shards(self, touched: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Point each shard's entries at the active weights. Returns each block's possible events, and the rest."""
        events = self.mass.new_zeros(self.blocks)
        impossible = self.mass.new_zeros(1)
        starts = accumulate(self.sizes, initial=0)
        cell_of_run = [
            (flags.cumsum(0, dtype=torch.int32) - 1) * width + start
            for flags, width, start in zip(touched, self.widths, starts, strict=False)
        ]
        for shard, matrix in self.passes():
            self._narrow(shard, matrix, cell_of_run, events, impossible)
        return total(events), total(impossible)

    def _narrow(
        self, shard: Shard, matrix: list[Entries], cell_of_run: list[Tensor], events: Tensor, impossible: Tensor
    ) -> None:
        """One shard, whose counts are added to `events` and `impossible`."""
        matrix = [
            entries._replace(cell=cells.index_select(0, runs))
            for entries, cells, runs in zip(matrix, cell_of_run, self._runs_of(matrix), strict=True)
        ]
        block_of_row = self._block_of_rows(matrix, shard.count)
        possible = times(matrix, shard.count, self.inverse_mass.sign()).sign_().clamp_(min=0)
        events += self.by_row_block(possible, block_of_row)
        impossible += shard.count - possible.sum()
        shard.matrix = self._kept([old._replace(cell=new.cell) for old, new in zip(shard.matrix, matrix, strict=True)])
        shard.block_of_row = self.keep(block_of_row)

    def _block_of_rows(self, matrix: list[Entries], rows: int) -> Tensor:
        if self.blocks <= 1:
            return torch.zeros(0, dtype=torch.int32, device=self.device)
        block_of_row = torch.zeros(rows, dtype=torch.int32, device=self.device)
        for entries in matrix:
            if len(entries.row) == rows:  # a term in every row tells it all
                return self.block.index_select(0, entries.cell)
            block_of_row[entries.row] = self.block.index_select(0, entries.cell)
        return block_of_row

    def passes(self) -> Iterator[tuple[Shard, list[Entries]]]:
        """Each shard with its rows on the device."""
        for shard in self.shards:
            yield shard, [entries.to(self.device) for entries in shard.matrix]

    # Between the terms' coefficients and the active weights.

    @property
    def touched(self) -> list[Touched]:
        """Each term's active weights."""
        return list(map(Touched, self.runs, self.widths))

    def active(self, parts: Iterable[Tensor]) -> Tensor:
        """From values that broadcast to each term's coefficients, those of the active weights; shape (active,)."""
        found = None
        terms = zip(parts, self.vector.shapes, self.runs, self.widths, accumulate(self.sizes), strict=True)
        for part, shape, runs, width, stop in terms:
            if found is None:
                found = empty(sum(self.sizes), device=self.device, dtype=part.dtype)
            room = found[stop - len(runs) * width : stop].view(-1, width)
            runs_are_rows = width == shape[1]
            if runs_are_rows and len(part) == 1:
                room.copy_(part)
            elif runs_are_rows and part.shape[1] == 1:
                room.copy_(gather(part, runs))
            else:
                room.copy_(gather(part.expand(shape).reshape(-1, width), runs))
        assert found is not None
        return found

    def parts(self, weights: Tensor) -> Iterator[Tensor]:
        """Each term's coefficients, from the active weights. They are made one at a time, to spare memory."""
        if self.prior is None:
            return self.with_active(map(torch.zeros_like, self.data_masses), weights)
        return self.with_active(map(Prior.untouched, self.prior, self.data_masses), weights)

    def with_active(self, parts: Iterable[Tensor], values: Tensor) -> Iterator[Tensor]:
        """Write the active weights' values into each term's."""
        for part, runs, width, own in zip(parts, self.runs, self.widths, values.split(self.sizes), strict=True):
            yield part.reshape(-1, width).index_copy_(0, runs, own.view(-1, width)).view(part.shape)

    # Between values of weights or rows, and values of blocks, which have the shape (blocks,).

    def by_block(self, values: Tensor) -> Tensor:
        """Add up a value of each active weight, with the same result on all workers."""
        return as_the_leader_has(self.by_row_block(values, self.block))

    def by_row_block(self, values: Tensor, block: Tensor) -> Tensor:
        """Add up values whose blocks are given."""
        return values.sum()[None] if self.blocks == 1 else segment_sum(values, block.to(self.device), self.blocks)

    def dot(self, one: Tensor, other: Tensor) -> Tensor:
        """Within each block."""
        if self.blocks == 1:
            return as_the_leader_has((one @ other)[None])
        return self.by_block(torch.mul(one, other, out=self._room(len(one))))

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each block to one for each weight."""
        return values if self.blocks == 1 else take(values, self.block)

    def largest(self, values: Tensor) -> Tensor:
        """Of each block, and at least 0."""
        if self.blocks == 1:
            return values.max().clamp(min=0)[None] if len(values) else values.new_zeros(1)
        return values.new_zeros(self.blocks).scatter_reduce_(0, self.block.long(), values, "amax")

    # What the solvers ask.

    def start(self, known: Tensor | None = None) -> Tensor:
        """The prior's mode, or else each block's events shared equally among its weights.

        `known` weights replace those, but for any so small that it would take many steps to grow.
        """
        if known is not None:
            least = self.pseudo.clamp(min=_LEAST_START) * self.inverse_mass
            return torch.maximum(known * self.inverse_mass.sign(), least)
        if self.prior is None or self.vector.shared:  # the shared weights' prior is flat, and has no mode
            return self._even_shares()
        modes = self.active(one.mode for one in self.prior)
        if all(bool((one.pseudo > 0).all()) for one in self.prior):
            return modes
        return torch.where(self.pseudo > 0, modes, self._even_shares())

    def _even_shares(self) -> Tensor:
        usable_weights = self.by_block(self.inverse_mass.sign()).clamp(min=1)
        return self.spread(self.events / usable_weights) * self.inverse_mass

    def evaluate(self, weights: Tensor) -> Point:
        """One pass over the events of all workers."""
        sums = self._room(len(weights) + self.blocks).zero_()  # in one piece, for the workers to add up at once
        pull = sums[: len(weights)]
        log_rates = sums[len(weights) :]
        inverse_rates = []
        for shard, matrix in self.passes():
            rates = times(matrix, shard.count, weights)
            inverse = torch.reciprocal(rates, out=self._room(len(rates)))
            if self.impossible_count:
                inverse.masked_fill_(rates == 0, 0.0)
                rates.masked_fill_(rates == 0, 1.0)
            add_transposed(matrix, inverse, pull)
            log_rates += self.by_row_block(rates.log_(), shard.block_of_row)
            inverse_rates.append(self.keep(inverse))
        total(sums)
        return Point(weights, pull, log_rates, inverse_rates)

    def objective(self, point: Point) -> Tensor:
        """Of each block."""
        value = point.log_rates - self.dot(self.mass, point.weights)
        if self.prior is None:
            return value
        return value + self.dot(
            self.pseudo, torch.clamp(point.weights, min=TINY, out=self._room(len(self.mass))).log_()
        )

    @cached_property
    def _data_mass(self) -> tuple[Tensor, Tensor]:
        """The active weights' mass without the prior's, and the events that all other weights expect."""
        if self.prior is None:
            return self.mass, self.mass.new_zeros(())
        others = self.parts(torch.zeros_like(self.mass))
        expected = [part.mul_(mass).sum() for part, mass in zip(others, self.data_masses, strict=True)]
        return self.active(self.data_masses), torch.stack(expected).sum()

    def log_likelihood(self, point: Point) -> Tensor:
        """Without the prior, and without the impossible events."""
        mass, expected_by_others = self._data_mass
        return point.log_rates.sum() + self.shift - mass @ point.weights - expected_by_others

    def mm_step(self, weights: Tensor, pull: Tensor) -> Tensor:
        """The paper's update: each weight becomes its expected share of the events over its mass."""
        shares = torch.addcmul(self.pseudo, weights, pull, out=self._room(len(pull)))
        return shares.mul_(self.inverse_mass)

    def headroom(self, point: Point) -> Tensor:
        """A bound on how far the objective is below its maximum: the better of two dual points, for each block."""
        weights = point.weights
        room = self._room(len(weights))
        growth = torch.div(self.pseudo, weights, out=room).nan_to_num_(0.0, torch.inf)
        growth.add_(point.pull).mul_(self.inverse_mass)  # the factor by which an MM step would change each weight
        bound = torch.xlogy(self.events, self.largest(growth)) - self.events
        bound += self.dot(self.mass, weights)
        if self.prior is not None:  # second order in the distance to the optimum, where the first is only linear
            ratio = torch.sub(self.mass, point.pull, out=room).mul_(weights).div_(self.pseudo)
            slack = torch.log(ratio, out=self._room(len(ratio))).neg_()
            slack.add_(ratio.sub_(1)).mul_(self.pseudo).nan_to_num_(torch.inf, torch.inf)
            slack.masked_fill_(self.mass == 0, 0.0)
            bound = torch.minimum(bound, self.by_block(slack))
        return bound.clamp(min=0).sum()

    def curvature(self, point: Point, direction: Tensor | None, sums: Tensor) -> Tensor:
        """Aᵀ λ⁻² A times a direction, or its diagonal if there is none, written into `sums` (active,)."""
        sums.zero_()
        for (shard, matrix), inverse in zip(self.passes(), point.inverse_rates, strict=True):
            inverse = inverse.to(self.device)
            if direction is None:
                add_transposed(matrix, inverse, sums, squared=True)
            else:
                add_transposed(matrix, times(matrix, shard.count, direction).mul_(inverse).mul_(inverse), sums)
        return total(sums)

    @property
    def is_small(self) -> bool:
        """Whether `dense_curvature` is worth having."""
        return self.blocks == 1 and len(self.mass) <= _MAX_DENSE

    def dense_curvature(self, point: Point, least: float = 0.0) -> Tensor:
        """W Aᵀ λ⁻² A W, shape (active, active), for a small problem; W is the diagonal of the weights."""
        gram = point.weights.new_zeros(len(point.weights), len(point.weights))
        for (shard, matrix), inverse in zip(self.passes(), point.inverse_rates, strict=True):
            gram += outer_products(matrix, shard.count, inverse.to(self.device), point.weights, least)
        return total(gram)

    @cached_property
    def firmness(self) -> float:
        """The curvature that the prior alone gives every weight, up to 1; or 0 where a rough curvature does not pay.

        Beside it, a weight's small shares of events hardly bend the objective. Off the CPU, listing the larger ones
        would wait for the device.
        """
        if self.device.type != "cpu" or self.count <= MANY_EVENTS:
            return 0.0
        return float(self.pseudo.masked_fill(self.mass == 0, 1.0).min().clamp(max=1))

    def core(self, point: Point, least: float) -> Core:
        """For `curvature` alone: the problem with just those shares of events that exceed `least`."""
        has_shares = torch.mul(point.weights, point.pull, out=self._room(len(point.pull))) > least * _SAFELY_BELOW
        kept = rows_where(has_shares)
        cell_of = has_shares.cumsum(0, dtype=torch.int32).sub_(1)
        smaller = copy.copy(self)
        smaller.block = take(self.block, kept) if self.blocks > 1 else self.block
        smaller.shards = []
        for (shard, matrix), inverse in zip(self.passes(), point.inverse_rates, strict=True):
            larger = larger_shares(matrix, inverse, point.weights, least, cell_of)
            put_away = [Entries(*map(self.keep, entries)) for entries in larger]
            smaller.shards.append(Shard(shard.count, put_away, shard.block_of_row))
        return Core(smaller, point._replace(weights=take(point.weights, kept), pull=take(point.pull, kept)), kept)
