"""From the plans to a process's design, shard by shard."""

from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.models.additive.likelihood import row_shifts
from coevolve_torch.models.additive.model import Model
from coevolve_torch.signals.rows import Rows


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
def process_design(model: Model, process: str, shards: Shards, dtype: torch.dtype = torch.float64) -> ProcessDesign:
    terms, kept, masses = model.terms_of(process), [], list[Tensor]()
    shifted = torch.zeros(1, dtype=torch.float64, device=shards.device)
    for plan in shards.plans():
        designs, count, shift = model.designs(plan, process), len(plan.events(process)), None
        if all(not term.audience.is_constant for term in terms):  # beside a baseline, a tiny signal may as well be 0
            shift = row_shifts([term.rows for term in designs], [None] * len(terms), count)
            shifted += shift.sum()
        masses = [design.mass + (masses[at] if masses else 0) for at, design in enumerate(designs)]
        entries = []
        while designs:
            rows = designs.pop(0).rows
            column = None if rows.column is None else shards.keep(rows.column)
            values = shards.keep(rows.values(shift).to(dtype))
            entries.append(Rows(shards.keep(rows.row), shards.keep(rows.slot), column, values))
        kept.append(ShardRows(count, entries))
    return ProcessDesign(kept, [shards.total(mass) for mass in masses], shards.total(shifted)[0])
