"""One process's weights as a single vector, and its design as rows over that vector."""

from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.likelihood.model import Model
from coevolve_torch.likelihood.plan import Plan, row_shifts
from coevolve_torch.likelihood.rows import Rows
from coevolve_torch.model.terms import Term
from coevolve_torch.model.weights import Linear, Table, with_intercept
from coevolve_torch.solvers.products import Block
from coevolve_torch.solvers.sharding import Shards


class ShardRows(NamedTuple):
    """The signals at one shard's events, for each term, with each row's exponent taken out."""

    events: int
    terms: list[Rows]


class Signals(NamedTuple):
    """A process's design at fixed kernels. Masses and `shift`, the sum of the exponents taken out, cover all ranks."""

    shards: list[ShardRows]
    masses: list[Tensor]
    shift: Tensor


@torch.no_grad()
def collect(model: Model, process: str, shards: Shards, dtype: torch.dtype = torch.float64) -> Signals:
    terms, kept, masses = model._terms_of(process), [], list[Tensor]()
    shifted = torch.zeros(1, dtype=torch.float64, device=shards.device)
    for plan in shards.plans():
        designs, count, shift = model._designs(plan, process), len(plan.events(process)), None
        if all(term.heard_by != "constant" for term in terms):  # beside a baseline, a tiny signal may as well be 0
            shift = row_shifts([design.rows for design in designs], [None] * len(terms), count)
            shifted += shift.sum()
        masses = [design.mass + (masses[at] if masses else 0) for at, design in enumerate(designs)]
        entries = []
        while designs:
            rows = designs.pop(0).rows
            column = None if rows.column is None else shards.keep(rows.column)
            values = shards.keep(rows.values(shift).to(dtype))
            entries.append(Rows(shards.keep(rows.row), shards.keep(rows.slot), column, values))
        kept.append(ShardRows(count, entries))
    return Signals(kept, [shards.total(mass) for mass in masses], shards.total(shifted)[0])


class Layout:
    """The terms' coefficients end to end. If `shared`, each column of a term has one weight for everyone.

    Weights fall into independent blocks: one for each user or source if all belong to that side, else a single one.
    """

    def __init__(self, model: Model, plan: Plan, process: str, shared: bool = False) -> None:
        self.model, self.plan, self.shared, self.terms = model, plan, shared, model._terms_of(process)
        self.shapes = [self._shape(term) for term in self.terms]
        self.sizes = [rows * columns for rows, columns in self.shapes]
        self.starts = [sum(self.sizes[:at]) for at in range(len(self.sizes))]
        sides = {term.per if self._has_table(term) else "shared" for term in self.terms}
        self.by_owner = sides in ({"user"}, {"source"})
        self.blocks = len(plan.trace.ids) if self.by_owner else 1
        self.block_size = sum(self.sizes) // self.blocks

    def _has_table(self, term: Term) -> bool:
        return isinstance(self.model._table(term), Table) and not self.shared

    def _basis(self, term: Term) -> Tensor | None:
        features = self.plan.lookup(term.name) if isinstance(self.model._table(term), Linear) else None
        return None if features is None else with_intercept(features)

    def _shape(self, term: Term) -> tuple[int, int]:
        table = self.model._table(term)
        if self._has_table(term) or isinstance(table, Linear):
            return table.scale.shape[0], table.scale.shape[1]
        return 1, len(self.model._columns(term))

    def split(self, vector: Tensor) -> list[Tensor]:
        """Views of each term's coefficients."""
        return [part.view(shape) for part, shape in zip(vector.split(self.sizes), self.shapes, strict=True)]

    def join(self, parts: list[Tensor]) -> Tensor:
        """The inverse of `split`, which also spreads a shared layout's parts over this one."""
        return torch.cat([part.expand(shape).reshape(-1) for part, shape in zip(parts, self.shapes, strict=True)])

    def slot_weights(self, vector: Tensor) -> list[Tensor]:
        """Each term's weights, shape (slots, columns)."""
        return [
            part.expand(len(self.plan.slots[term.name]), -1) if (basis := self._basis(term)) is None else basis @ part.T
            for term, part in zip(self.terms, self.split(vector), strict=True)
        ]

    def mass(self, masses: list[Tensor]) -> Tensor:
        parts = []
        for term, mass in zip(self.terms, masses, strict=True):
            basis = self._basis(term)
            parts.append(mass.T @ basis if basis is not None else mass if self._has_table(term) else mass.sum(0)[None])
        return self.join(parts)

    def places(self) -> tuple[Tensor, Tensor]:
        """Each weight's block, and whether it is the block's first."""
        device = self.plan.device
        first = torch.zeros(sum(self.sizes), dtype=torch.bool, device=device)
        first[: self.sizes[0] : self.shapes[0][1] if self.by_owner else self.sizes[0]] = True
        owners = torch.arange(self.blocks, dtype=torch.int32, device=device)[:, None]
        return self.join([owners] * len(self.terms)), first

    def rows(self, shard: ShardRows) -> list[Block]:
        blocks = []
        for term, rows, start, shape in zip(self.terms, shard.terms, self.starts, self.shapes, strict=True):
            slot, values = rows.slot.int(), rows.mantissa
            column = torch.zeros_like(slot) if rows.column is None else rows.column.int()
            if (basis := self._basis(term)) is not None:
                features = basis.to(values).index_select(0, slot)
                values, column = (values[:, :, None] * features[:, None, :]).flatten(1), column * shape[1]
            elif self._has_table(term):
                column = column + slot * shape[1]
            blocks.append(Block(rows.row, column + start, values))
        return blocks
