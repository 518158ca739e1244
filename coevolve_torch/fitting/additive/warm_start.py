"""Fitting again from an earlier model: its terms on a new trace, and its weights as the solvers' start."""

import torch
from torch import nn

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import WeightTable
from coevolve_torch.signals.fading.kernels import is_learned
from coevolve_torch.support.devices import on_device
from coevolve_torch.trace.trace import locate_ids


def take_over(built: Model, earlier: Model) -> set[str]:
    """Copy what fits into a blank model. Returns the processes that now have a start."""
    rows = locate_ids(built.ids, earlier.ids)
    rows[rows < 0] = len(earlier.ids)
    earlier_row = on_device(rows, built.device)
    started = set(built.processes)
    for term in built.terms:
        carried = _carry(built, earlier, term, earlier_row)
        if not carried and term.name != "rho":  # the background rate comes and goes with the data
            started.discard(term.process)
    return started


@torch.no_grad()
def _carry(built: Model, earlier: Model, term: Term, earlier_row: torch.Tensor) -> bool:
    """Returns whether the term's kernel and weights could be copied.

    `earlier_row` (users,) is each user's row in that model. New users, one past its last, get its shared weights.
    """
    before = next((one for one in earlier.terms if one.name == term.name), None)
    if before is None or (before.process, before.side, before.signal) != (term.process, term.side, term.signal):
        return False
    kernel = built.kernel_of(term)
    if kernel is not None and is_learned(kernel) and not _copy(earlier.kernel_of(before), kernel):
        return False
    table = built.table_of(term)
    old = earlier.table_of(before)
    if not (isinstance(table, WeightTable) and isinstance(old, WeightTable)):
        copied = _copy(old, table)
        table.assign(table.coefficients())
        return copied
    if old.fallback.shape != table.fallback.shape:
        return False
    table.fallback.copy_(old.fallback)
    known = torch.cat([old.coefficients()[: old.owned], old.fallback.double()[None]]).to(built.device)
    table.assign(known[:1] if term.side == "shared" else known.index_select(0, earlier_row))
    return True


def _copy(old: nn.Module | None, new: nn.Module) -> bool:
    """Returns whether the two were alike enough."""

    def shapes(module: nn.Module) -> dict[str, torch.Size]:
        return {name: values.shape for name, values in module.state_dict().items()}

    if old is None or type(old) is not type(new) or shapes(old) != shapes(new):
        return False
    new.load_state_dict(old.state_dict())
    return True
