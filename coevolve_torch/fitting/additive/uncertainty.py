"""Standard errors from the observed information, and intervals that stay sound at zero."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.fitting.gradient.curvature import slopes
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.design import end_to_end, process_design
from coevolve_torch.fitting.solvers.prior import TINY, Prior
from coevolve_torch.fitting.solvers.sparse_matrix import Entries, times
from coevolve_torch.fitting.solvers.weight_vector import WeightVector
from coevolve_torch.models.additive.likelihood import process_log_likelihood
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.weights import Network, WeightTable, natural_coefficients
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.intervals import Z95

_CELLS_AT_ONCE = 1 << 21  # bounds the memory of a batch of owners' matrices
_LOWEST_TILE = 4  # rows; lower tiles make too many small products
_HIGHEST_TILE = 16  # and higher ones are mostly padding, as most owners have few events
_NEGLIGIBLE_SCORE = 1e-100  # products of smaller ones would be denormal, and slow
_NEGLIGIBLE_CORRELATION = 1e-30  # likewise, within the factorisation
_RIDGE = 1e-10  # on a unit diagonal, so that weights which cannot be told apart get a huge variance, not a failure


class Spread(NamedTuple):
    """For each coefficient of a term, its standard error and 95% interval.

    `freedom` is its share of a degree of freedom, below 1 under a prior.
    """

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
    vector = WeightVector(model, shards.whole, process)
    design = process_design(model, process, shards, last=True)
    rows = end_to_end(design.shards)
    matrix = vector.rows(rows)
    weights = vector.join([model.table_of(term).coefficients() for term in vector.terms])
    rates = times(matrix, rows.events, weights)
    mass = vector.mass(design.masses)
    pseudo = torch.zeros_like(mass)
    if priors is not None:
        pseudo = vector.join([prior.events for prior in priors]).to(mass.device)
        mass = mass + pseudo / vector.join([prior.mode for prior in priors]).to(mass.device).clamp(min=TINY)

    precision = torch.where(pseudo > 0, pseudo / weights.square(), 0.0)  # the prior's
    variance = _variances(vector, matrix, torch.where(rates > 0, 1 / rates, 0.0), precision)
    most_events = pseudo + 1
    for entries in matrix:
        most_events.index_add_(0, entries.cells(), (entries.values > 0).reshape(-1).double())
    per_event = 1 / mass  # what one more event adds to a weight
    error = torch.minimum(variance.sqrt(), most_events * per_event)  # no weight outgrows its events
    middle = weights + Z95**2 * per_event / 2
    half_width = Z95 * torch.hypot(error, Z95 * per_event / 2)
    freedom = torch.where(per_event.isfinite(), (1 - (variance * precision).nan_to_num()).clamp(0, 1), 0.0)
    whole = Spread(
        error=error.cpu().numpy(),
        low=(middle - half_width).nan_to_num().clamp(min=0).cpu().numpy(),
        high=(middle + half_width).cpu().numpy(),
        freedom=freedom.cpu().numpy(),
    )
    return {
        term.name: Spread(*(column[start : start + size] for column in whole))
        for term, start, size in zip(vector.terms, vector.starts, vector.sizes, strict=True)
    }


def _joint_groups(vector: WeightVector) -> dict[str, list[int]]:
    """The numbers of the terms that vary jointly: by their side, or by its own name for one of pairs or paths."""
    groups: dict[str, list[int]] = {}
    for number, term in enumerate(vector.terms):
        side = term.per if isinstance(vector.model.table_of(term), WeightTable) else "shared"
        groups.setdefault(term.name if side in ("pair", "path") else side, []).append(number)
    return groups


def _variances(vector: WeightVector, matrix: list[Entries], inverse_rates: Tensor, precision: Tensor) -> Tensor:
    """Of each weight, given those of the other groups; shaped like `precision`."""
    variances = vector.split(precision.clone())  # each term's precisions, until its group has had its turn
    for side, members in _joint_groups(vector).items():
        owners = 1 if side == "shared" else vector.shapes[members[0]][0]
        widths = [vector.sizes[term] // owners for term in members]
        own_matrix = [matrix[term]._replace(cell=matrix[term].cell - vector.starts[term]) for term in members]
        scores, owner = _scores(own_matrix, widths, inverse_rates, alone=side not in ("user", "source", "shared"))
        own_precision = torch.cat([variances[term].reshape(owners, -1) for term in members], 1)
        found = _inverse_diagonals(scores, owner, own_precision)
        del own_precision
        for term, part in zip(members, found.split(widths, 1), strict=True):
            variances[term] = part.reshape(vector.shapes[term])
    return vector.join(variances)


def _scores(matrix: list[Entries], widths: list[int], inverse_rates: Tensor, alone: bool) -> tuple[Tensor, Tensor]:
    """Each event's signals over its intensity, shape (rows + 1, Σ widths) with zeros last, and each row's owner or -1.

    One event can touch several paths, so where entries stand `alone` it has a row for each owner.
    """
    rows = [entries.row.long() for entries in matrix]
    count = len(inverse_rates)
    if alone:
        event_and_owner = (rows[0] << 32) | (matrix[0].cell // widths[0])
        event_and_owner, rows[0] = torch.unique_consecutive(event_and_owner, return_inverse=True)
        count = len(event_and_owner)
    scores = inverse_rates.new_zeros(count + 1, sum(widths))
    owner = torch.full((count,), -1, device=scores.device)
    first_columns = accumulate(widths, initial=0)
    for entries, row, width, first_column in zip(matrix, rows, widths, first_columns, strict=False):
        owner[row] = (entries.cell // width).long()
        cells = entries._replace(cell=row * sum(widths) + first_column + entries.cell % width).cells()
        scores.view(-1).index_add_(0, cells, (entries.values * inverse_rates[entries.row][:, None]).reshape(-1))
    return scores.masked_fill_(scores < _NEGLIGIBLE_SCORE, 0.0), owner


class _Tiles:
    """Each owner's rows, cut into tiles of one height, so that all owners' products are one batched product.

    `owners` lists those who have rows, in order. The tiles of the i-th are those from `bounds[i]` to `bounds[i + 1]`,
    and `whose` has that i for each tile.
    """

    def __init__(self, owner: Tensor, height: int) -> None:
        self.height = height
        sorted_owner, order = owner.sort(stable=True)
        self.owners, row_counts = torch.unique_consecutive(sorted_owner, return_counts=True)
        tile_counts = torch.where(self.owners < 0, 0, (row_counts + height - 1) // height)
        tile_stops = tile_counts.cumsum(0)
        self.bounds = [0, *tile_stops.tolist()]
        self.whose = torch.repeat_interleave(tile_counts)
        within_owner = torch.arange(len(self.whose), device=owner.device) - (tile_stops - tile_counts)[self.whose]
        self._row_stops = row_counts.cumsum(0)
        self._firsts = (self._row_stops - row_counts)[self.whose] + within_owner * height
        self._order = torch.cat([order, order.new_full((1,), len(order))])

    def rows(self, tiles: slice) -> Tensor:
        """Shape (tiles, height). A short tile is filled up with the row after the last."""
        places = self._firsts[tiles, None] + torch.arange(self.height, device=self._firsts.device)
        inside = places < self._row_stops[self.whose[tiles], None]
        return self._order[torch.where(inside, places, len(self._order) - 1)]


def _inverse_diagonals(scores: Tensor, owner: Tensor, precision: Tensor) -> Tensor:
    """For each owner, the diagonal of the inverse of her rows' Gram matrix plus her `precision` (owners, width)."""
    width = scores.shape[1]
    tiles = _Tiles(owner, height=min(max(width, _LOWEST_TILE), _HIGHEST_TILE))
    at_once = max(_CELLS_AT_ONCE // (width * max(width, _LOWEST_TILE)), 1)
    variance = 1 / precision
    first_owner = int((tiles.owners < 0).sum())
    for start in range(first_owner, len(tiles.owners), at_once):
        stop = min(start + at_once, len(tiles.owners))
        chosen = tiles.owners[start:stop]
        information = torch.diag_embed(precision[chosen])
        for first_tile in range(tiles.bounds[start], tiles.bounds[stop], at_once):
            some = slice(first_tile, min(first_tile + at_once, tiles.bounds[stop]))
            tile_scores = scores[tiles.rows(some)]
            information.index_add_(0, tiles.whose[some] - start, tile_scores.mT @ tile_scores)
        variance[chosen] = _inverse_diagonal(information)
    return variance


def _inverse_diagonal(matrices: Tensor) -> Tensor:
    """From (n, width, width), which is overwritten, to (n, width). Infinite where nothing is known of a weight."""
    diagonal = matrices.diagonal(dim1=1, dim2=2).clone()
    scale = diagonal.rsqrt().nan_to_num(posinf=0.0)
    scaled = matrices.mul_(scale[:, :, None]).mul_(scale[:, None])
    scaled.masked_fill_(scaled.abs() < _NEGLIGIBLE_CORRELATION, 0.0)
    scaled.diagonal(dim1=1, dim2=2).fill_(1 + _RIDGE)
    factor, failed = torch.linalg.cholesky_ex(scaled)
    identity = torch.eye(scaled.shape[1], dtype=scaled.dtype, device=scaled.device)
    found = torch.linalg.solve_triangular(factor, identity, upper=False).square_().sum(1) / diagonal
    return torch.where(failed[:, None] > 0, torch.inf, found)


def network_errors(model: Model, plans: Sequence[Plan], process: str) -> dict[str, Array]:
    """Standard errors of `natural_coefficients`, jointly for a process's exp and softplus terms, given the rest."""
    terms = model.terms_of(process)
    tables = {}
    for term in terms:
        table = model.table_of(term)
        if isinstance(table, Network) and isinstance(term.link, str):
            tables[term.name] = table
    parameters = [parameter for table in tables.values() for parameter in table.parameters()]
    if not parameters:
        return {}

    def jacobian_of(values: Tensor) -> Tensor:
        return torch.stack([slopes(value, parameters) for value in values])

    def hessian_on(plan: Plan) -> Tensor:
        with torch.no_grad():
            designs = model.designs(plan, process)
        weights = [model.slot_weights(plan, term) for term in terms]
        likelihood = process_log_likelihood(designs, weights, plan.count(process))[0]
        return jacobian_of(slopes(likelihood, parameters, differentiable=True))

    with torch.enable_grad():
        hessian = torch.stack([hessian_on(plan) for plan in plans]).sum(0)
        covariance = torch.linalg.pinv(-hessian, hermitian=True)
        jacobians = {name: jacobian_of(natural_coefficients(table)) for name, table in tables.items()}
    return {
        name: ((jacobian @ covariance) * jacobian).sum(1).sqrt().cpu().numpy() for name, jacobian in jacobians.items()
    }
