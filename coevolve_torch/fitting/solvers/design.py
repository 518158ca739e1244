"""From the plans to a process's design, shard by shard."""

from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.models.additive.likelihood import row_shifts
from coevolve_torch.models.additive.model import Model
from coevolve_torch.signals.rows import Rows
from coevolve_torch.support.segments import gather


class ShardRows(NamedTuple):
    """The signals at one shard's events, for each term, with each row's exponent taken out."""

    events: int
    terms: list[Rows]


class ProcessDesign(NamedTuple):
    """A process's design at fixed kernels. Masses and `shift`, the sum of the exponents taken out, cover all ranks."""

    shards: list[ShardRows]
    masses: list[Tensor]
    shift: Tensor


@torch.no_grad()
def process_design(
    model: Model, process: str, shards: Shards, dtype: torch.dtype = torch.float64, last: bool = False
) -> ProcessDesign:
    """If it is the `last` that is wanted of this process, each term's indices are freed as soon as they have served."""
    terms, kept, masses = model.terms_of(process), [], dict[str, Tensor]()
    shifted = torch.zeros(1, dtype=torch.float64, device=shards.device)
    floored = any(term.audience.is_constant for term in terms)  # beside a baseline, a tiny signal may as well be 0

    def stored(rows: Rows, shift: Tensor | None) -> Rows:
        column = None if rows.column is None else shards.keep(rows.column)
        values = rows.spent() if shift is None else rows.values(shift)
        return Rows(shards.keep(rows.row), shards.keep(rows.slot), column, shards.keep(values.to(dtype)))

    for plan in shards.plans():
        entries = []
        plan.prepare(terms)
        for term in terms:
            rows, mass = plan.design(term, model.kernel_of(term))
            mass = mass.clone() if term.audience.is_constant else mass  # the plan keeps it, and ranks sum in place
            masses[term.name] = masses[term.name] + mass if term.name in masses else mass
            entries.append(stored(rows, None) if floored else rows)
            if last:
                plan.drop(term)
        if not floored:
            shift = row_shifts(entries, [None] * len(terms), plan.count(process))
            entries, shifted = [stored(rows, shift) for rows in entries], shifted + shift.sum()
        if last:
            plan.forget_streams()
        kept.append(ShardRows(plan.count(process), entries))
    return ProcessDesign(kept, [shards.total(mass) for mass in masses.values()], shards.total(shifted)[0])


def thinned(design: ProcessDesign, every: int) -> ProcessDesign:
    """One event in so many. The masses stay, so weights that fit it are that many times too small."""

    def some(rows: Rows) -> Rows:
        kept = (rows.row % every == 0).nonzero()[:, 0]
        row, slot, column, values = (None if part is None else gather(part, kept) for part in rows[:4])
        assert row is not None and slot is not None and values is not None
        return Rows(row // every, slot, column, values)

    shards = [ShardRows(-(-shard.events // every), list(map(some, shard.terms))) for shard in design.shards]
    return ProcessDesign(shards, design.masses, design.shift)
