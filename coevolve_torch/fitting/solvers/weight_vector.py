"""One process's weights as a single vector, and its design as rows over that vector."""

import torch
from torch import Tensor

from coevolve_torch.fitting.solvers.design import ShardRows
from coevolve_torch.fitting.solvers.sparse_matrix import Block
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import Linear, WeightTable, with_intercept
from coevolve_torch.signals.plan import Plan


class WeightVector:
    """The terms' coefficients end to end. If `shared`, each column of a term has one weight for everyone.

    Weights fall into independent blocks: one for each user or source if all belong to that side, else a single one.
    """

    def __init__(self, model: Model, plan: Plan, process: str, shared: bool = False) -> None:
        self.model, self.plan, self.shared, self.terms = model, plan, shared, model.terms_of(process)
        self.shapes = [self._shape(term) for term in self.terms]
        self.sizes = [rows * columns for rows, columns in self.shapes]
        self.starts = [sum(self.sizes[:at]) for at in range(len(self.sizes))]
        sides = {term.per if self._has_table(term) else "shared" for term in self.terms}
        self.by_owner = sides in ({"user"}, {"source"})
        self.blocks = len(plan.trace.ids) if self.by_owner else 1
        self.block_size = sum(self.sizes) // self.blocks

    def _has_table(self, term: Term) -> bool:
        return isinstance(self.model.table_of(term), WeightTable) and not self.shared

    def _basis(self, term: Term) -> Tensor | None:
        features = self.plan.lookup(term.name) if isinstance(self.model.table_of(term), Linear) else None
        return None if features is None else with_intercept(features)

    def _shape(self, term: Term) -> tuple[int, int]:
        table = self.model.table_of(term)
        if self._has_table(term) or isinstance(table, Linear):
            return table.scale.shape[0], table.scale.shape[1]
        return 1, len(self.model.columns_of(term))

    def split(self, values: Tensor) -> list[Tensor]:
        """Views of each term's coefficients."""
        return [part.view(shape) for part, shape in zip(values.split(self.sizes), self.shapes, strict=True)]

    def join(self, parts: list[Tensor]) -> Tensor:
        """The inverse of `split`, which also spreads a shared vector's parts over this one."""
        return torch.cat([part.expand(shape).reshape(-1) for part, shape in zip(parts, self.shapes, strict=True)])

    def slot_weights(self, parts: list[Tensor]) -> list[Tensor]:
        """Each term's weights, shape (slots, columns)."""
        return [
            part.expand(len(self.plan.slots[term.name]), -1) if (basis := self._basis(term)) is None else basis @ part.T
            for term, part in zip(self.terms, parts, strict=True)
        ]

    def masses(self, masses: list[Tensor]) -> list[Tensor]:
        """From each slot's masses to each coefficient's."""
        parts = []
        for term, mass in zip(self.terms, masses, strict=True):
            basis = self._basis(term)
            parts.append(mass.T @ basis if basis is not None else mass if self._has_table(term) else mass.sum(0)[None])
        return parts

    def mass(self, masses: list[Tensor]) -> Tensor:
        return self.join(self.masses(masses))

    def firsts(self) -> list[Tensor]:
        """For each term, flags that broadcast to its coefficients: whether a weight is its block's first."""
        shapes = [(1, columns) if self.by_owner else (rows, columns) for rows, columns in self.shapes]
        flags = [torch.zeros(shape, dtype=torch.bool, device=self.plan.device) for shape in shapes]
        flags[0].view(-1)[:1].fill_(True)
        return flags

    def rows(self, shard: ShardRows) -> list[Block]:
        blocks = []
        for term, rows, start, shape in zip(self.terms, shard.terms, self.starts, self.shapes, strict=True):
            slot, values = rows.slot.int(), rows.mantissa
            column = torch.zeros_like(slot) if rows.column is None else rows.column.to(torch.int32, copy=True)
            if (basis := self._basis(term)) is not None:
                features = basis.to(values).index_select(0, slot)
                values, column = (values[:, :, None] * features[:, None, :]).flatten(1), column * shape[1]
            elif self._has_table(term):
                column.add_(slot, alpha=shape[1])
            blocks.append(Block(rows.row, column.add_(start), values))
        return blocks
