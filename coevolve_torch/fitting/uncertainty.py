"""Standard errors from the observed information, and intervals that stay sound at zero."""

from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.design import process_design
from coevolve_torch.fitting.solvers.prior import Prior
from coevolve_torch.fitting.solvers.sparse_matrix import Block, times
from coevolve_torch.fitting.solvers.weight_vector import WeightVector
from coevolve_torch.models.additive.likelihood import process_log_likelihood
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.weights import Network, WeightTable, natural_coefficients
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array

Z95 = 1.959963984540054
_CELLS_AT_ONCE = 1 << 21


class Spread(NamedTuple):
    """For each coefficient of a term. `freedom` is its share of a degree of freedom, below 1 under a prior."""

    error: Array
    low: Array
    high: Array
    freedom: Array


@torch.no_grad()
def linear_spreads(model: Model, shards: Shards, process: str, priors: list[Prior] | None) -> dict[str, Spread]:
    """On the model's device. A user's weights vary jointly, as do a source's and the shared ones.

    The interval inverts a score test whose variance grows with the weight, as a Poisson count's does. It is never
    negative, and has an upper end even for a weight with no event.
    """
    vector, design = WeightVector(model, shards.whole, process), process_design(model, process, shards, last=True)
    mass, rows = vector.mass(design.masses), design.shards[0]
    weights = vector.join([model.table_of(term).coefficients() for term in vector.terms])
    blocks, pseudo = vector.rows(rows), torch.zeros_like(mass)
    rates = times(blocks, rows.events, weights)
    if priors is not None:
        pseudo = vector.join([prior.events for prior in priors]).to(mass.device)
        mass = mass + pseudo / vector.join([prior.mode for prior in priors]).to(mass.device).clamp(min=1e-300)
    precision = torch.where(pseudo > 0, pseudo / weights.square(), 0.0)
    variance, touches = _variances(vector, blocks, torch.where(rates > 0, 1 / rates, 0.0), precision), pseudo + 1
    for block in blocks:
        touches.index_add_(0, block.cells(), (block.values > 0).reshape(-1).double())
    slope = 1 / mass
    error = torch.minimum(variance.sqrt(), touches * slope)  # no weight outgrows its events
    middle, half = weights + Z95**2 * slope / 2, Z95 * torch.hypot(error, Z95 * slope / 2)
    freedom = torch.where(slope.isfinite(), (1 - (variance * precision).nan_to_num()).clamp(0, 1), 0.0)
    columns = [x.cpu().numpy() for x in (error, (middle - half).nan_to_num().clamp(min=0), middle + half, freedom)]
    return {
        term.name: Spread(*(column[start : start + size] for column in columns))
        for term, start, size in zip(vector.terms, vector.starts, vector.sizes, strict=True)
    }


def _variances(vector: WeightVector, blocks: list[Block], inverse_rates: Tensor, precision: Tensor) -> Tensor:
    groups: dict[str, list[int]] = {}
    for at, term in enumerate(vector.terms):
        side = term.per if isinstance(vector.model.table_of(term), WeightTable) else "shared"
        groups.setdefault(term.name if side in ("pair", "path") else side, []).append(at)
    variances = vector.split(precision.clone())
    for side, members in groups.items():
        owners = 1 if side == "shared" else vector.shapes[members[0]][0]
        widths = [vector.sizes[at] // owners for at in members]
        own = [blocks[at]._replace(cell=blocks[at].cell - vector.starts[at]) for at in members]
        scores, owner = _scores(own, widths, inverse_rates, alone=side not in ("user", "source", "shared"))
        found = _inverse_diagonals(scores, owner, torch.cat([variances[at].reshape(owners, -1) for at in members], 1))
        for at, part in zip(members, found.split(widths, 1), strict=True):
            variances[at] = part.reshape(vector.shapes[at])
    return vector.join(variances)


def _scores(blocks: list[Block], widths: list[int], inverse_rates: Tensor, alone: bool) -> tuple[Tensor, Tensor]:
    """Each event's signals over its intensity, shape (rows + 1, Σ widths) with zeros last, and each row's owner.

    One event can touch several paths, so where entries stand `alone` it has a row for each owner.
    """
    rows, count = [block.row.long() for block in blocks], len(inverse_rates)
    if alone:
        keys, rows[0] = torch.unique_consecutive((rows[0] << 32) | (blocks[0].cell // widths[0]), return_inverse=True)
        count = len(keys)
    scores = inverse_rates.new_zeros(count + 1, sum(widths))
    owner = torch.full((count,), -1, device=scores.device)
    for block, row, width, part in zip(blocks, rows, widths, accumulate(widths, initial=0), strict=False):
        owner[row] = (block.cell // width).long()
        cells = block._replace(cell=row * sum(widths) + part + block.cell % width).cells()
        scores.view(-1).index_add_(0, cells, (block.values * inverse_rates[block.row][:, None]).reshape(-1))
    return scores.masked_fill_(scores < 1e-100, 0.0), owner  # their products would be denormal, and slow


def _inverse_diagonals(scores: Tensor, owner: Tensor, precision: Tensor) -> Tensor:
    """For each owner, the diagonal of the inverse of her rows' Gram matrix plus her `precision` (owners, width).

    Her rows are cut into tiles of one height, so that all owners' products are one batched product.
    """
    width, device = scores.shape[1], scores.device
    height, step = min(max(width, 4), 16), max(_CELLS_AT_ONCE // (width * max(width, 4)), 1)
    ordered, order = owner.sort(stable=True)
    owners, sizes = torch.unique_consecutive(ordered, return_counts=True)
    stops, tiles = sizes.cumsum(0), torch.where(owners < 0, 0, (sizes + height - 1) // height)
    ends, whose = tiles.cumsum(0), torch.repeat_interleave(tiles)
    firsts = (stops - sizes)[whose] + (torch.arange(len(whose), device=device) - (ends - tiles)[whose]) * height
    order, variance = torch.cat([order, order.new_full((1,), len(order))]), 1 / precision
    bounds, first = [0, *ends.tolist()], int((owners < 0).sum())
    for start in range(first, len(owners), step):
        chosen, stop = owners[start : start + step], min(start + step, len(owners))
        information = torch.diag_embed(precision[chosen])
        for low in range(bounds[start], bounds[stop], step):
            some = slice(low, min(low + step, bounds[stop]))
            places = firsts[some, None] + torch.arange(height, device=device)
            tile = scores[order[torch.where(places < stops[whose[some], None], places, len(order) - 1)]]
            information.index_add_(0, whose[some] - start, tile.mT @ tile)
        variance[chosen] = _inverse_diagonal(information)
    return variance


def _inverse_diagonal(matrices: Tensor) -> Tensor:
    """It is infinite for a weight of which nothing is known."""
    diagonal = matrices.diagonal(dim1=1, dim2=2).clone()
    scale = diagonal.rsqrt().nan_to_num(posinf=0.0)
    scaled = matrices.mul_(scale[:, :, None]).mul_(scale[:, None]).masked_fill_(matrices.abs() < 1e-30, 0.0)
    scaled.diagonal(dim1=1, dim2=2).fill_(1 + 1e-10)
    factor, failed = torch.linalg.cholesky_ex(scaled)
    identity = torch.eye(scaled.shape[1], dtype=scaled.dtype, device=scaled.device)
    found = torch.linalg.solve_triangular(factor, identity, upper=False).square_().sum(1) / diagonal
    return torch.where(failed[:, None] > 0, torch.inf, found)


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
        gradient = slopes(process_log_likelihood(designs, weights, plan.count(process))[0], again=True)
        covariance = torch.linalg.pinv(-torch.stack([slopes(entry) for entry in gradient]), hermitian=True)
        jacobians = {name: torch.stack([slopes(x) for x in natural_coefficients(t)]) for name, t in tables.items()}
    return {name: ((j @ covariance) * j).sum(1).sqrt().cpu().numpy() for name, j in jacobians.items()}
