"""The concave problem that every fit reduces to, with its certificate."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.shards.workers import total
from coevolve_torch.fitting.solvers.design import ProcessDesign
from coevolve_torch.fitting.solvers.prior import Prior
from coevolve_torch.fitting.solvers.sparse_matrix import Block, add_transposed, outer_products, times
from coevolve_torch.fitting.solvers.weight_vector import WeightVector
from coevolve_torch.support.devices import empty
from coevolve_torch.support.segments import gather, segment_sum

_MAX_DENSE = 160


@dataclass
class Shard:
    count: int
    blocks: list[Block]
    block_of_row: Tensor


class Point(NamedTuple):
    """Weights, with Aᵀ(1/λ), each block's sum of log λ, and each shard's 1/λ."""

    weights: Tensor
    pull: Tensor
    log_rates: Tensor
    inverse_rates: list[Tensor]


class Problem:
    """Maximise Σ log(aᵢ · w) + pseudo · log w - mass · w over w ≥ 0.

    Only the weights that some event touches are kept, with shape (active,); the others have a closed form, and no
    vector of them all is ever made. `mass` includes the prior's. A weight with no mass is held at 0, and an event
    that no other weight explains is left out.
    """

    def __init__(
        self, vector: WeightVector, design: ProcessDesign, shards: Shards, prior: list[Prior] | None = None
    ) -> None:
        self.vector, self.prior, self.keep, self.device = vector, prior, shards.keep, shards.device
        self.shift, self.data_masses, self.size = design.shift, vector.masses(design.masses), vector.blocks
        self.shards = [Shard(rows.events, self._kept(vector.rows(rows)), design.shift) for rows in design.shards]
        self.widths = [block.values.shape[1] for block in self.shards[0].blocks]
        touched = self._touched()
        self.runs = [flags.nonzero()[:, 0] for flags in touched]
        self.sizes = [len(runs) * width for runs, width in zip(self.runs, self.widths, strict=True)]
        if prior is None:
            self.mass = self.active(self.data_masses)
            self.pseudo = torch.zeros_like(self.mass)
        else:
            self.mass = self.active(map(Prior.with_mass, prior, self.data_masses))
            self.pseudo = self.active(one.events for one in prior)
        self.block = torch.zeros(0, dtype=torch.int32, device=self.device)
        if vector.by_owner:
            self.block = self.active(
                [torch.arange(self.size, dtype=torch.int32, device=self.device)[:, None]] * len(touched)
            )
        self.inverse_mass = torch.reciprocal(self.mass, out=empty(len(self.mass), device=self.device)).nan_to_num_(
            posinf=0.0
        )
        self.events, self.impossible = self.mass.new_zeros(self.size), self.mass.new_zeros(1)
        places = [
            (flags.cumsum(0, dtype=torch.int32) - 1) * width + start
            for flags, width, start in zip(touched, self.widths, accumulate(self.sizes, initial=0), strict=False)
        ]
        for shard, blocks in self.passes():
            self._renumber(shard, blocks, places)
        self.count, self.impossible_count = int(total(self.events).sum()), int(total(self.impossible))
        if prior is not None:
            self.events = self.events + self.by_block(self.pseudo)

    def _runs_of(self, blocks: list[Block]) -> Iterator[Tensor]:
        """An entry touches a run of adjacent weights. This is its number within the term."""
        for block, start, width in zip(blocks, self.vector.starts, self.widths, strict=True):
            yield block.cell - start if width == 1 else (block.cell - start).div_(width, rounding_mode="trunc")

    def _touched(self) -> list[Tensor]:
        sizes = [size // width for size, width in zip(self.vector.sizes, self.widths, strict=True)]
        if self.vector.shared and sum(sizes) == len(sizes):  # an entry anywhere touches all that its term has
            counts = [sum(len(shard.blocks[at].row) > 0 for shard in self.shards) for at in range(len(sizes))]
            return list((total(torch.tensor(counts).to(self.device)) > 0).split(sizes))
        hits = torch.zeros(sum(sizes), dtype=torch.int32, device=self.device)
        for _, blocks in self.passes():
            for part, runs in zip(hits.split(sizes), self._runs_of(blocks), strict=True):
                part.index_fill_(0, runs.long(), 1)
        return list((total(hits) > 0).split(sizes))

    def active(self, parts: Iterable[Tensor]) -> Tensor:
        """From values that broadcast to each term's coefficients, those of the active weights."""
        found = None
        terms = zip(parts, self.vector.shapes, self.runs, self.widths, accumulate(self.sizes), strict=True)
        for part, shape, runs, width, stop in terms:
            found = empty(sum(self.sizes), device=self.device, dtype=part.dtype) if found is None else found
            room = found[stop - len(runs) * width : stop].view(-1, width)
            if width == shape[1] and len(part) == 1:
                room.copy_(part)
            elif width == shape[1] and part.shape[1] == 1:
                room.copy_(gather(part, runs))
            else:
                room.copy_(gather(part.expand(shape).reshape(-1, width), runs))
        assert found is not None
        return found

    def parts(self, weights: Tensor) -> Iterator[Tensor]:
        """Each term's coefficients, from the active weights."""
        if self.prior is None:
            return self.with_active(map(torch.zeros_like, self.data_masses), weights)
        return self.with_active(map(Prior.untouched, self.prior, self.data_masses), weights)

    def with_active(self, parts: Iterable[Tensor], values: Tensor) -> Iterator[Tensor]:
        """Write the active weights' values into each term's."""
        for part, runs, width, own in zip(parts, self.runs, self.widths, values.split(self.sizes), strict=True):
            yield part.reshape(-1, width).index_copy_(0, runs, own.view(-1, width)).view(part.shape)

    def _kept(self, blocks: list[Block]) -> list[Block]:
        return [block._replace(cell=self.keep(block.cell)) for block in blocks]

    def _renumber(self, shard: Shard, blocks: list[Block], places: list[Tensor]) -> None:
        cells = (place.index_select(0, runs) for place, runs in zip(places, self._runs_of(blocks), strict=True))
        blocks = [block._replace(cell=cell) for block, cell in zip(blocks, cells, strict=True)]
        owner = torch.zeros(shard.count * (self.size > 1), dtype=torch.int32, device=self.device)
        for block in blocks if self.size > 1 else ():
            if len(block.row) == shard.count:
                owner = self.block.index_select(0, block.cell)
                break
            owner[block.row] = self.block.index_select(0, block.cell)
        possible = times(blocks, shard.count, self.inverse_mass.sign()).sign_().clamp_(min=0)
        self.events += self.by_row_block(possible, owner)
        self.impossible += shard.count - possible.sum()
        stored = [old._replace(cell=new.cell) for old, new in zip(shard.blocks, blocks, strict=True)]
        shard.blocks, shard.block_of_row = self._kept(stored), self.keep(owner)

    def passes(self) -> Iterator[tuple[Shard, list[Block]]]:
        """Each shard with its rows on the device."""
        for shard in self.shards:
            yield shard, [Block(*(column.to(self.device) for column in block)) for block in shard.blocks]

    def by_block(self, values: Tensor) -> Tensor:
        return self.by_row_block(values, self.block)

    def dot(self, one: Tensor, other: Tensor) -> Tensor:
        """Within each block."""
        return (one @ other)[None] if self.size == 1 else self.by_block(one * other)

    def by_row_block(self, values: Tensor, block: Tensor) -> Tensor:
        return values.sum()[None] if self.size == 1 else segment_sum(values, block.to(self.device), self.size)

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each block to one for each weight."""
        return values if self.size == 1 else values.index_select(0, self.block)

    def largest(self, values: Tensor) -> Tensor:
        """Of each block, and at least 0."""
        if self.size == 1:
            return values.max().clamp(min=0)[None] if len(values) else values.new_zeros(1)
        return values.new_zeros(self.size).scatter_reduce_(0, self.block.long(), values, "amax")

    def start(self, known: Tensor | None = None) -> Tensor:
        """The prior's mode, or else each block's events shared equally among its weights.

        `known` weights replace those, but for any so small that it would take many steps to grow.
        """
        if known is not None:
            return torch.maximum(known * self.inverse_mass.sign(), self.pseudo.clamp(min=1e-3) * self.inverse_mass)
        centred = self.prior is not None and not self.vector.shared
        if centred and self.prior is not None and all(bool((one.pseudo > 0).all()) for one in self.prior):
            return self.active(one.mode for one in self.prior)
        even = self.spread(self.events / self.by_block(self.inverse_mass.sign()).clamp(min=1)) * self.inverse_mass
        if centred and self.prior is not None:
            return torch.where(self.pseudo > 0, self.active(one.mode for one in self.prior), even)
        return even

    def evaluate(self, weights: Tensor) -> Point:
        sums, inverse_rates = empty(len(weights) + self.size, device=self.device).zero_(), []
        pull, logs = sums[: len(weights)], sums[len(weights) :]
        for shard, blocks in self.passes():
            rates = times(blocks, shard.count, weights)
            inverse = torch.reciprocal(rates, out=empty(len(rates), device=self.device))
            if self.impossible_count:
                inverse, rates = inverse.masked_fill_(rates == 0, 0.0), rates.masked_fill_(rates == 0, 1.0)
            add_transposed(blocks, inverse, pull)
            logs += self.by_row_block(rates.log_(), shard.block_of_row)
            inverse_rates.append(self.keep(inverse))
        total(sums)
        return Point(weights, pull, logs, inverse_rates)

    def objective(self, point: Point) -> Tensor:
        """Of each block."""
        value = point.log_rates - self.dot(self.mass, point.weights)
        return value if self.prior is None else value + self.dot(self.pseudo, point.weights.clamp(min=1e-300).log_())

    @cached_property
    def _data_mass(self) -> tuple[Tensor, Tensor]:
        """The active weights' mass without the prior's, and the events that all other weights expect."""
        if self.prior is None:
            return self.mass, self.mass.new_zeros(())
        parts = zip(self.parts(torch.zeros_like(self.mass)), self.data_masses, strict=True)
        return self.active(self.data_masses), torch.stack([part.mul_(mass).sum() for part, mass in parts]).sum()

    def log_likelihood(self, point: Point) -> Tensor:
        """Without the prior, and without the impossible events."""
        mass, others = self._data_mass
        return point.log_rates.sum() + self.shift - mass @ point.weights - others

    def mm_step(self, weights: Tensor, pull: Tensor) -> Tensor:
        """The paper's update: each weight becomes its expected share of the events over its mass."""
        return torch.addcmul(self.pseudo, weights, pull, out=empty(len(pull), device=self.device)).mul_(
            self.inverse_mass
        )

    def gap(self, point: Point) -> Tensor:
        """A bound on how far the objective is below its maximum: the better of two dual points, for each block."""
        weights, pseudo, room = point.weights, self.pseudo, empty(len(point.weights), device=self.device)
        growth = (
            torch.div(pseudo, weights, out=room).nan_to_num_(0.0, torch.inf).add_(point.pull).mul_(self.inverse_mass)
        )
        bound = torch.xlogy(self.events, self.largest(growth)) - self.events
        bound += self.dot(self.mass, weights)
        if self.prior is not None:  # second order in the distance to the optimum, where the first is only linear
            ratio = torch.sub(self.mass, point.pull, out=room).mul_(weights).div_(pseudo)
            slack = ratio.log().neg_().add_(ratio.sub_(1)).mul_(pseudo).nan_to_num_(torch.inf, torch.inf)
            bound = torch.minimum(bound, self.by_block(slack.masked_fill_(self.mass == 0, 0.0)))
        return bound.clamp(min=0).sum()

    def curvature(self, point: Point, direction: Tensor | None, sums: Tensor) -> Tensor:
        """Aᵀ λ⁻² A times a direction, or its diagonal if there is none, written into `sums`."""
        sums.zero_()
        for (shard, blocks), inverse in zip(self.passes(), point.inverse_rates, strict=True):
            inverse = inverse.to(self.device)
            factors = (
                inverse if direction is None else times(blocks, shard.count, direction).mul_(inverse).mul_(inverse)
            )
            add_transposed(blocks, factors, sums, squared=direction is None)
        return total(sums)

    @property
    def is_small(self) -> bool:
        return self.size == 1 and len(self.mass) <= _MAX_DENSE

    def dense_curvature(self, point: Point) -> Tensor:
        """W Aᵀ λ⁻² A W as a matrix, for a small problem; W is the diagonal of the weights."""
        gram = point.weights.new_zeros(len(point.weights), len(point.weights))
        for (shard, blocks), inverse in zip(self.passes(), point.inverse_rates, strict=True):
            gram += outer_products(blocks, shard.count, inverse.to(self.device), point.weights)
        return total(gram)
