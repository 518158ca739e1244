"""The weights of a term: a table, a linear function of features, or a network."""

import copy
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor, nn

from coevolve_torch.models.additive.features import Encoding, encoded_names, feature_slots
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.signals.weight_index import WeightIndex, connection_keys
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.messages import Setting
from coevolve_torch.trace.trace import Trace, locate_ids


def _zeros(shape: tuple[int, int], device: torch.device | None) -> Tensor:
    if device is None or device.type == "cpu":
        return torch.from_numpy(np.zeros(shape))  # which take no memory until they are assigned
    return torch.zeros(shape, dtype=torch.float64, device=device)


class Weights(nn.Module):
    """Non-negative coefficients, stored as scale · raw² with raw near 1, so that one learning rate suits them all."""

    scale: Tensor

    def __init__(self, term: Term, shape: tuple[int, int], device: torch.device | None = None) -> None:
        super().__init__()
        self.term = term
        self.register_buffer("scale", _zeros(shape, device))
        self.raw = nn.Parameter(_zeros(shape, device))

    def coefficients(self) -> Tensor:
        return self.scale.double() * self.raw.double().square()

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        self.scale.copy_(values.reshape(self.scale.shape))
        self.raw.fill_(1)

    def description(self) -> dict[str, Any]:
        """What, beside the term and the tensors, it takes to build this module again."""
        return {}


class WeightTable(Weights):
    """Coefficients (owners + connections, columns). `fallback` serves users who are not in the table."""

    fallback: Tensor
    connections: Tensor

    def __init__(
        self, term: Term, users: int, columns: int, connections: int = 0, device: torch.device | None = None
    ) -> None:
        self.owned = 1 if term.side == "shared" else users
        super().__init__(term, (self.owned + connections, columns), device)
        self.register_buffer("fallback", torch.zeros(columns, dtype=torch.float64))
        self.register_buffer("connections", torch.zeros(connections, 3, dtype=torch.int64))  # user, source, poster

    def slots(self, trace: Trace, ids: pl.Series) -> WeightIndex:
        """`ids` are the model's users, all of whom are in the trace."""
        users = len(trace.ids)
        if self.term.side == "shared":
            return WeightIndex("shared", users)
        has_the_same_users = ids is trace.ids or ids.equals(trace.ids)
        if has_the_same_users and not len(self.connections):
            return WeightIndex(self.term.side, users)
        by_path = self.term.per == "path"
        user, source, via = torch.from_numpy(locate_ids(ids, trace.ids))[self.connections.cpu()].T
        keys, order = connection_keys(user, source, via if by_path else None, users).sort()
        rows = torch.from_numpy(locate_ids(trace.ids, ids))
        fallback_row = len(self.scale)
        lookup = torch.cat([torch.where(rows < 0, fallback_row, rows), self.owned + order])
        return WeightIndex(self.term.side, users, lookup, keys=keys, by_path=by_path)

    def forward(self, lookup: Tensor | None) -> Tensor:
        """The weight of each slot, shape (slots, columns)."""
        table = self.coefficients()
        return table if lookup is None else torch.cat([table, self.fallback.double()[None]]).index_select(0, lookup)

    def description(self) -> dict[str, Any]:
        return {"connections": len(self.connections)}


class Featured(Weights):
    """Weights that are a function of the features of a user or a link."""

    def __init__(self, term: Term, shape: tuple[int, int], encoding: Encoding) -> None:
        super().__init__(term, shape)
        self.encoding = encoding

    def slots(self, trace: Trace, ids: pl.Series) -> WeightIndex:
        return feature_slots(self.encoding, self.term.side, trace)

    def description(self) -> dict[str, Any]:
        return {"encoding": self.encoding}


class Linear(Featured):
    """θ · (1, x) with θ ≥ 0, which keeps the likelihood concave. Coefficients have shape (columns, 1 + features)."""

    def __init__(self, term: Term, columns: int, encoding: Encoding) -> None:
        super().__init__(term, (columns, 1 + len(encoded_names(encoding))), encoding)

    def slots(self, trace: Trace, ids: pl.Series) -> WeightIndex:
        slots = super().slots(trace, ids)
        assert slots.lookup is not None
        is_negative = (slots.lookup < 0).any(0)
        if is_negative.any():
            name = encoded_names(self.encoding)[int(is_negative.nonzero()[0])]
            raise CoevolveError(
                f"The feature {name} is negative, and {self.term.name} is linear. Set ",
                Setting("model.link", "exp"),
                ".",
            )
        return slots

    def forward(self, features: Tensor) -> Tensor:
        return with_intercept(features) @ self.coefficients().T


class Network(Featured):
    """scale · link(network(standardised features)), with a scale for each column."""

    centre: Tensor
    spread: Tensor

    def __init__(self, term: Term, columns: int, encoding: Encoding) -> None:
        super().__init__(term, (columns, 1), encoding)
        inputs = len(encoded_names(encoding))
        self.register_buffer("centre", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(inputs, dtype=torch.float64))
        if isinstance(term.link, nn.Module):
            self.network = copy.deepcopy(term.link).double()
        else:
            self.network = nn.Linear(inputs, 1, bias=term.link == "softplus", dtype=torch.float64)
            for parameter in self.network.parameters():
                nn.init.zeros_(parameter)

    @torch.no_grad()
    def standardise(self, features: Tensor) -> None:
        self.centre.copy_(features.mean(0))
        spread = features.std(0, correction=0)
        self.spread.copy_(torch.where(spread > 0, spread, 1.0))

    def forward(self, features: Tensor) -> Tensor:
        standard = (features - self.centre) / self.spread
        output = self.network(standard.to(self.scale.dtype)).double()
        positive = output.exp() if self.term.link == "exp" else nn.functional.softplus(output)
        return positive.reshape(len(features), -1) * self.coefficients().T


def with_intercept(features: Tensor) -> Tensor:
    return nn.functional.pad(features, (1, 0), value=1.0)


def new_weights(
    term: Term, users: int, columns: int, description: dict[str, Any], device: torch.device | None
) -> WeightTable | Linear | Network:
    if not term.features:
        return WeightTable(term, users, columns, description.get("connections", 0), device)
    return (Linear if term.link == "linear" else Network)(term, columns, description["encoding"])


def natural_coefficients(table: Network) -> Tensor:
    """The scale of each column, then the intercept (softplus only) and slopes, for the features as they were given."""
    slopes = table.network.get_parameter("weight")[0] / table.spread
    intercept = -(slopes * table.centre).sum()[None]
    scale = table.coefficients()[:, 0]
    if table.term.link == "exp":
        return torch.cat([scale * intercept.exp(), slopes])
    return torch.cat([scale, intercept + table.network.get_parameter("bias"), slopes])
