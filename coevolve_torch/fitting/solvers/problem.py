"""The concave problem that every fit reduces to, with its certificate."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.fitting.shards.ranks import total
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.design import ProcessDesign
from coevolve_torch.fitting.solvers.sparse_matrix import Block, add_transposed, outer_products, times
from coevolve_torch.fitting.solvers.weight_vector import WeightVector
from coevolve_torch.support.segments import segment_sum

_MAX_DENSE = 160


class Prior(NamedTuple):
    """A gamma prior on each weight: `pseudo` events, with its peak at `mode`. A `frozen` weight stays there."""

    pseudo: Tensor
    mode: Tensor
    frozen: Tensor | None = None

    def log_density(self, weights: Tensor) -> Tensor:
        """Scaled to be 0 at the mode."""
        ratio = torch.where((self.mode > 0) & (self.pseudo > 0), weights / self.mode.clamp(min=1e-300), 1.0)
        return (self.pseudo * (ratio.log() - ratio + 1)).sum()


@dataclass
class Shard:
    count: int
    blocks: list[Block]
    block_of_row: Tensor


class Point(NamedTuple):
    """Weights, with Aᵀ(1/λ), each block's objective, the sum of log λ, and each shard's 1/λ."""

    weights: Tensor
    pull: Tensor
    objective: Tensor
    log_rates: Tensor
    inverse_rates: list[Tensor]


class Problem:
    """Maximise Σ log(aᵢ · w) + pseudo · log w - mass · w over w ≥ 0.

    Only the weights that some event touches are kept, with shape (active,); the others have a closed form. `mass`
    includes the prior's. A weight with no mass is held at 0, and an event that no other weight explains is left out.
    """

    def __init__(self, vector: WeightVector, design: ProcessDesign, shards: Shards, prior: Prior | None = None) -> None:
        self.vector, self.prior, self.keep, self.device = vector, prior, shards.keep, shards.device
        self.shift, self.data_mass, self.size = design.shift, vector.mass(design.masses), vector.blocks
        mass, pseudo = self.data_mass, torch.zeros_like(self.data_mass)
        self.closed_form = pseudo
        if prior is not None:
            pseudo = torch.where(prior.mode > 0, prior.pseudo, 0.0)
            mass = torch.where(
                (prior.mode > 0) | (prior.pseudo == 0), mass + pseudo / prior.mode.clamp(min=1e-300), 0.0
            )
            self.closed_form = pseudo / mass.clamp(min=1e-300)
            if prior.frozen is not None:
                self.closed_form = torch.where(prior.frozen, prior.mode, self.closed_form)
        self.shards = [Shard(rows.events, self._kept(vector.rows(rows)), mass) for rows in design.shards]
        touched = torch.zeros_like(mass)
        for _, blocks in self.passes():
            for block, start, part in zip(blocks, vector.starts, touched.split(vector.sizes), strict=True):
                hits = segment_sum(mass.new_ones(len(block.cell)), block.cell - start, len(part))
                part.view(-1, block.values.shape[1]).add_(hits[:: block.values.shape[1], None])  # cells stay adjacent
        active = total(touched) > 0
        self.active, renumbered = active.nonzero()[:, 0], active.cumsum(0, dtype=torch.int32) - 1
        self.mass, self.pseudo, self.block, self.first = (
            values.index_select(0, self.active) for values in (mass, pseudo, *vector.places())
        )
        self.inverse_mass = torch.where(self.mass > 0, 1 / self.mass, 0.0)
        self.events, self.impossible = mass.new_zeros(self.size), mass.new_zeros(1)
        for shard, blocks in self.passes():
            self._renumber(shard, blocks, renumbered)
        self.count, self.impossible_count = int(total(self.events).sum()), int(total(self.impossible))
        self.events = self.events + self.by_block(self.pseudo)

    def _kept(self, blocks: list[Block]) -> list[Block]:
        return [block._replace(cell=self.keep(block.cell)) for block in blocks]

    def _renumber(self, shard: Shard, blocks: list[Block], renumbered: Tensor) -> None:
        blocks = [block._replace(cell=renumbered.index_select(0, block.cell)) for block in blocks]
        owner = torch.zeros(shard.count, dtype=torch.int32, device=self.device)
        for block in blocks if self.size > 1 else ():
            if len(block.row) == shard.count:
                owner = self.block.index_select(0, block.cell)
                break
            owner[block.row] = self.block.index_select(0, block.cell)
        possible = (times(blocks, shard.count, (self.mass > 0).double()) > 0).double()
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

    def by_row_block(self, values: Tensor, block: Tensor) -> Tensor:
        return values.sum()[None] if self.size == 1 else segment_sum(values, block.to(self.device), self.size)

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each block to one for each weight."""
        return values if self.size == 1 else values.index_select(0, self.block)

    def start(self) -> Tensor:
        """The prior's mode, or else each block's events shared equally among its weights."""
        usable = (self.mass > 0).double()
        even = self.spread(self.events / self.by_block(usable).clamp(min=1)) * self.inverse_mass
        if self.prior is None or self.vector.shared:
            return even
        return torch.where(self.pseudo > 0, self.prior.mode.index_select(0, self.active), even)

    def complete(self, weights: Tensor) -> Tensor:
        """All of the vector's weights, from the active ones."""
        return self.closed_form.index_copy(0, self.active, weights)

    def evaluate(self, weights: Tensor) -> Point:
        sums, inverse_rates = weights.new_zeros(len(weights) + self.size), []
        pull, logs = sums[: len(weights)], sums[len(weights) :]
        for shard, blocks in self.passes():
            rates = times(blocks, shard.count, weights)
            inverse = rates.reciprocal()
            if self.impossible_count:
                inverse, rates = inverse.masked_fill_(rates == 0, 0.0), rates.masked_fill_(rates == 0, 1.0)
            add_transposed(blocks, inverse, pull)
            logs += self.by_row_block(rates.log_(), shard.block_of_row)
            inverse_rates.append(self.keep(inverse))
        total(sums)
        objective = logs + self.by_block(torch.xlogy(self.pseudo, weights) - self.mass * weights)
        return Point(weights, pull, objective, logs.sum(), inverse_rates)

    def log_likelihood(self, point: Point) -> Tensor:
        """Without the prior, and without the impossible events."""
        return point.log_rates + self.shift - (self.data_mass * self.complete(point.weights)).sum()

    def mm_step(self, weights: Tensor, pull: Tensor) -> Tensor:
        """The paper's update: each weight becomes its expected share of the events over its mass."""
        return (weights * pull + self.pseudo) * self.inverse_mass

    def gap(self, point: Point) -> Tensor:
        """A bound on how far the objective is below its maximum: the better of two dual points, for each block."""
        weights, pseudo = point.weights, self.pseudo
        growth = (point.pull + torch.where(pseudo > 0, pseudo / weights, 0.0)) * self.inverse_mass
        largest = growth.new_zeros(self.size).scatter_reduce_(0, self.block.long(), growth, "amax")
        bound = torch.xlogy(self.events, largest) - self.events + self.by_block(self.mass * weights)
        if self.prior is not None:  # second order in the distance to the optimum, where the first is only linear
            ratio = (self.mass - point.pull) * weights / pseudo
            slack = torch.where(ratio > 0, pseudo * (ratio - 1 - ratio.log()), torch.inf).nan_to_num(nan=torch.inf)
            bound = torch.minimum(bound, self.by_block(torch.where(self.mass > 0, slack, 0.0)))
        return bound.clamp(min=0).sum()

    def curvature(self, point: Point, direction: Tensor | None) -> Tensor:
        """Aᵀ λ⁻² A times a direction, or its diagonal if there is none."""
        sums = torch.zeros_like(point.weights)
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
