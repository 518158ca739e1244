"""Standard errors from the observed information, and intervals that stay sound at zero."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.design import process_design
from coevolve_torch.fitting.solvers.problem import Prior
from coevolve_torch.fitting.solvers.sparse_matrix import Block, times
from coevolve_torch.fitting.solvers.weight_vector import WeightVector
from coevolve_torch.models.additive.likelihood import process_log_likelihood
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.weights import Network, WeightTable, natural_coefficients
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array, group_by, run_starts
from coevolve_torch.support.compiled import compiled, in_threads

Z95 = 1.959963984540054
_OWNERS_PER_JOB = 512


class Spread(NamedTuple):
    """For each coefficient of a term. `freedom` is its share of a degree of freedom, below 1 under a prior."""

    error: Array
    low: Array
    high: Array
    freedom: Array


@torch.no_grad()
def linear_spreads(model: Model, shards: Shards, process: str, prior: Prior | None) -> dict[str, Spread]:
    """For a model on the CPU. A user's weights vary jointly, as do a source's and the shared ones.

    The interval inverts a score test whose variance grows with the weight, as a Poisson count's does. It is never
    negative, and has an upper end even for a weight with no event.
    """
    vector, design = WeightVector(model, shards.whole, process), process_design(model, process, shards)
    mass, rows = vector.mass(design.masses), design.shards[0]
    weights = torch.cat([model.table_of(term).coefficients().reshape(-1) for term in vector.terms])
    blocks = vector.rows(rows)
    rates = times(blocks, rows.events, weights)
    inverse = torch.where(rates > 0, 1 / rates, 0.0).numpy()
    pseudo = torch.zeros_like(mass) if prior is None else torch.where(prior.mode.cpu() > 0, prior.pseudo.cpu(), 0.0)
    precision = torch.where(pseudo > 0, pseudo / weights.square(), 0.0)
    if prior is not None:
        mass = mass + pseudo / prior.mode.cpu().clamp(min=1e-300)
    variance, touches = _variances(vector, blocks, inverse, precision)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = 1 / mass.numpy()
        error = np.minimum(np.sqrt(variance), (touches + pseudo.numpy() + 1) * slope)  # no weight outgrows its events
        middle, half = weights.numpy() + Z95**2 * slope / 2, Z95 * np.hypot(error, Z95 * slope / 2)
        freedom = np.where(np.isfinite(slope), np.clip(1 - np.nan_to_num(variance * precision.numpy()), 0, 1), 0)
        columns = (error, np.maximum(np.nan_to_num(middle - half), 0), middle + half, freedom)
    return {
        term.name: Spread(*(column[start : start + size] for column in columns))
        for term, start, size in zip(vector.terms, vector.starts, vector.sizes, strict=True)
    }


def _variances(vector: WeightVector, blocks: list[Block], inverse: Array, precision: Tensor) -> tuple[Array, Array]:
    """Each weight's variance, and the number of events that it touches."""
    variance, touches = np.empty(len(precision)), np.zeros(len(precision))
    groups: dict[str, list[int]] = {}
    for at, term in enumerate(vector.terms):
        side = term.per if isinstance(vector.model.table_of(term), WeightTable) else "shared"
        groups.setdefault(term.name if side in ("pair", "path") else side, []).append(at)
    for side, members in groups.items():
        owners = 1 if side == "shared" else vector.shapes[members[0]][0]
        cells = np.hstack([vector.starts[at] + np.arange(vector.sizes[at]).reshape(owners, -1) for at in members])
        width, place = cells.shape[1], np.empty(len(precision), np.int64)
        place[cells.ravel()] = np.arange(cells.size)
        row, column, value = (np.concatenate(x) for x in zip(*(_flat(blocks[at]) for at in members), strict=True))
        touches += np.bincount(column, value > 0, len(precision))
        owner, local = np.divmod(place[column], width)
        value *= inverse[row]
        if side not in ("user", "source", "shared"):  # one event can touch several paths, so each entry stands alone
            row = np.cumsum(run_starts(row, owner)) - 1
        owner_of_row = np.zeros(row.max(initial=-1) + 1, np.int32)
        owner_of_row[row] = owner
        matrix = scipy.sparse.csr_array((value, (row, local)), shape=(len(owner_of_row), width))
        found, inputs = (
            precision.numpy()[cells],
            (*group_by(owner_of_row, owners), matrix.indptr, matrix.indices, matrix.data),
        )
        in_threads(partial(_invert, found, *inputs), range(0, owners, _OWNERS_PER_JOB))
        variance[cells] = found
    return variance, touches


def _flat(block: Block) -> tuple[Array, Array, Array]:
    return np.repeat(block.row.numpy(), block.values.shape[1]), block.cells().numpy(), block.values.numpy().ravel()


@compiled
def _invert(found: Array, order: Array, offsets: Array, starts: Array, column: Array, value: Array, first: int) -> None:
    """Replace each owner's prior precisions by the diagonal of her inverse information."""
    width = found.shape[1]
    for owner in range(first, min(first + _OWNERS_PER_JOB, len(found))):
        if offsets[owner] == offsets[owner + 1]:
            found[owner] = 1 / found[owner]
            continue
        matrix = np.zeros((width, width))
        for row in order[offsets[owner] : offsets[owner + 1]]:
            for one in range(starts[row], starts[row + 1]):
                for other in range(starts[row], one + 1):
                    matrix[column[one], column[other]] += value[one] * value[other]
        for k in range(width):
            matrix[k, k] = (matrix[k, k] + found[owner, k]) * (1 + 1e-10)
        # Cholesky factor L in the lower triangle; then the variances are the squared columns of its inverse.
        for k in range(width):
            for j in range(k + 1):
                rest = matrix[k, j]
                for i in range(j):
                    rest -= matrix[k, i] * matrix[j, i]
                matrix[k, j] = rest / matrix[j, j] if j < k else np.sqrt(max(rest, 1e-300))
        solved = np.empty(width)
        for k in range(width):
            found[owner, k] = 0.0
            for j in range(k, width):
                rest = 1.0 if j == k else 0.0
                for i in range(k, j):
                    rest -= matrix[j, i] * solved[i]
                solved[j] = rest / matrix[j, j]
                found[owner, k] += solved[j] ** 2


def network_errors(model: Model, plan: Plan, process: str) -> dict[str, Array]:
    """Standard errors of `natural_coefficients`, jointly for a process's exp and softplus terms, given the rest."""
    terms = model.terms_of(process)
    tables = {
        t.name: table for t in terms if isinstance(table := model.table_of(t), Network) and isinstance(t.link, str)
    }
    if not (parameters := [p for table in tables.values() for p in table.parameters()]):
        return {}

    def slopes(value: Tensor, again: bool = False) -> Tensor:
        found = torch.autograd.grad(value, parameters, retain_graph=True, create_graph=again, materialize_grads=True)
        return torch.cat([part.reshape(-1) for part in found])

    with torch.no_grad():
        designs = model.designs(plan, process)
    with torch.enable_grad():
        weights = [model.slot_weights(plan, term) for term in terms]
        gradient = slopes(process_log_likelihood(designs, weights, len(plan.events(process)))[0], again=True)
        covariance = torch.linalg.pinv(-torch.stack([slopes(entry) for entry in gradient]), hermitian=True)
        jacobians = {name: torch.stack([slopes(x) for x in natural_coefficients(t)]) for name, t in tables.items()}
    return {name: ((j @ covariance) * j).sum(1).sqrt().numpy() for name, j in jacobians.items()}
