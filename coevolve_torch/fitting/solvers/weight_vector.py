"""One process's weights as a single vector, and its design as rows over that vector."""

import torch
from torch import Tensor

from coevolve_torch.fitting.solvers.design import ShardRows
from coevolve_torch.fitting.solvers.sparse_matrix import Entries
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import Linear, WeightTable, with_intercept
from coevolve_torch.signals.plan import Plan


class WeightVector:
    """The terms' coefficients end to end. If `shared`, each column of a term has one weight for everyone.

    A term's coefficients are its *part*, which has its entry in `shapes`, `sizes` and `starts`. Weights fall into
    independent blocks: one for each user or source if all belong to that side, else a single one.
    """

    def __init__(self, model: Model, plan: Plan, process: str, shared: bool = False) -> None:
        self.model = model
        self.plan = plan
        self.shared = shared
        self.terms = model.terms_of(process)
        self.shapes = [self._shape(term) for term in self.terms]
        self.sizes = [rows * columns for rows, columns in self.shapes]
        self.starts = [sum(self.sizes[:at]) for at in range(len(self.sizes))]
        sides = {term.per if self._has_table(term) else "shared" for term in self.terms}
        self.by_owner = sides in ({"user"}, {"source"})
        self.blocks = len(plan.trace.ids) if self.by_owner else 1
        self.block_size = sum(self.sizes) // self.blocks

    def _has_table(self, term: Term) -> bool:
        """Whether each of its slots has coefficients of its own."""
        return isinstance(self.model.table_of(term), WeightTable) and not self.shared

    def _basis(self, term: Term) -> Tensor | None:
        """For a term that is linear in features, those of each slot and a constant; shape (slots, features + 1)."""
        if not isinstance(self.model.table_of(term), Linear):
            return None
        features = self.plan.lookup(term.name)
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
        weights = []
        for term, part in zip(self.terms, parts, strict=True):
            basis = self._basis(term)
            if basis is None:
                weights.append(part.expand(len(self.plan.slots[term.name]), -1))
            else:
                weights.append(basis @ part.T)
        return weights

    def masses(self, masses: list[Tensor]) -> list[Tensor]:
        """From each slot's masses to each coefficient's."""
        parts = []
        for term, mass in zip(self.terms, masses, strict=True):
            basis = self._basis(term)
            if basis is not None:
                parts.append(mass.T @ basis)
            elif self._has_table(term):
                parts.append(mass)
            else:
                parts.append(mass.sum(0)[None])
        return parts

    def mass(self, masses: list[Tensor]) -> Tensor:
        """`masses` as one vector."""
        return self.join(self.masses(masses))

    def firsts(self) -> list[Tensor]:
        """For each term, flags that broadcast to its coefficients: whether a weight is its block's first."""
        shapes = [(1 if self.by_owner else rows, columns) for rows, columns in self.shapes]
        flags = [torch.zeros(shape, dtype=torch.bool, device=self.plan.device) for shape in shapes]
        flags[0].view(-1)[:1].fill_(True)
        return flags

    def rows(self, shard: ShardRows) -> list[Entries]:
        """A shard's signals as a sparse matrix, whose product with this vector is each event's intensity."""
        matrix = []
        for term, rows, start, (_, columns) in zip(self.terms, shard.terms, self.starts, self.shapes, strict=True):
            slot = rows.slot.int()
            values = rows.mantissa
            cell = torch.zeros_like(slot) if rows.column is None else rows.column.to(torch.int32, copy=True)
            basis = self._basis(term)
            if basis is not None:
                features = basis.to(values).index_select(0, slot)
                values = (values[:, :, None] * features[:, None, :]).flatten(1)
                cell = cell * columns
            elif self._has_table(term):
                cell.add_(slot, alpha=columns)
            matrix.append(Entries(rows.row, cell.add_(start), values))
        return matrix
