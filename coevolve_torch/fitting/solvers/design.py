"""From the plans to a process's design, shard by shard.

Each term scans its own streams. Sharing the scans would save 0.4 s for each million events, and hold 200 MB more.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.models.additive.likelihood import row_shifts
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.rows import Rows
from coevolve_torch.support.progress import Progress
from coevolve_torch.support.segments import gather


class ShardRows(NamedTuple):
    """The signals at one shard's events, for each term, with each row's exponent taken out."""

    events: int
    terms: list[Rows]


class ProcessDesign(NamedTuple):
    """A process's design at fixed kernels.

    `masses` has each term's, shape (slots, columns). `shift` is the sum of the exponents that were taken out of the
    rows. Both cover all workers, while `shards` are this worker's alone.
    """

    shards: list[ShardRows]
    masses: list[Tensor]
    shift: Tensor


@torch.no_grad()
def process_design(
    model: Model, process: str, shards: Shards, dtype: torch.dtype = torch.float64, last: bool = False
) -> ProcessDesign:
    """If it is the `last` that is wanted of this process, each term's indices are freed as soon as they have served."""
    terms = model.terms_of(process)
    has_baseline = any(term.audience.is_constant for term in terms)  # beside one, a tiny signal may as well be 0
    shard_rows = []
    masses: dict[str, Tensor] = {}
    total_shift = torch.zeros(1, dtype=torch.float64, device=shards.device)

    def stored(rows: Rows, shift: Tensor | None) -> Rows:
        column = None if rows.column is None else shards.keep(rows.column)
        values = rows.spent() if shift is None else rows.values(shift)
        return Rows(shards.keep(rows.row), shards.keep(rows.slot), column, shards.keep(values.to(dtype)))

    def rows_of(plan: Plan, term: Term) -> Rows:
        """Its mass is added to the other shards'."""
        rows, mass = plan.design(term, model.kernel_of(term))
        if term.name in masses:
            masses[term.name] += mass
        else:  # the plan keeps a constant's, and shards and workers sum in place
            masses[term.name] = mass.clone() if term.audience.is_constant else mass
        if last:
            plan.drop(term)
        return stored(rows, None) if has_baseline else rows

    with Progress(f"Finding the signals of {process}s", len(shards) * len(terms), " terms") as progress:
        for plan in shards.plans():
            term_rows = []
            plan.prepare(terms)
            for term in terms:
                term_rows.append(rows_of(plan, term))
                progress.advance()
            if not has_baseline:
                shift = row_shifts(term_rows, plan.count(process))
                term_rows = [stored(rows, shift) for rows in term_rows]
                total_shift = total_shift + shift.sum()
            if last:
                plan.forget_streams()
            shard_rows.append(ShardRows(plan.count(process), term_rows))
    total_masses = [shards.total(mass) for mass in masses.values()]
    return ProcessDesign(shard_rows, total_masses, shards.total(total_shift)[0])


def thinned(design: ProcessDesign, every: int) -> ProcessDesign:
    """One event in so many. The masses stay, so weights that fit it are that many times too small."""

    def sample(rows: Rows) -> Rows:
        kept = (rows.row % every == 0).nonzero()[:, 0]
        column = None if rows.column is None else gather(rows.column, kept)
        return Rows(gather(rows.row, kept) // every, gather(rows.slot, kept), column, gather(rows.mantissa, kept))

    shards = [
        ShardRows((shard.events + every - 1) // every, [sample(rows) for rows in shard.terms])
        for shard in design.shards
    ]
    return ProcessDesign(shards, design.masses, design.shift)
