"""A model's parameters as tables."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from coevolve_torch.models.additive.features import encoded_names
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import Linear, Network, WeightTable, natural_coefficients
from coevolve_torch.support.arrays import Array

STATISTICS = ("se", "low", "high", "identified")
_LABELS = ("term", "process", "parameter", "user", "source", "via", "column")
Statistics = Mapping[tuple[str, str], Mapping[str, Array]]  # by (term, parameter)


def parameter_table(model: Model, statistics: Statistics | None = None) -> pl.DataFrame:
    """A row per user for the paper's model, which `paper_model` reads back; otherwise `long_table`."""
    plain = all(isinstance(t, WeightTable) and t.scale.shape == (t.owned, 1) for t in model.tables.values())
    if model.name != "paper" or not plain:
        return long_table(model, statistics)
    users, statistics = len(model.ids), statistics or {}
    columns = {name: weight.detach().cpu().numpy() for name, weight in model.weights().items()}
    for term in model.terms:
        columns |= {f"{term.name}_{name}": values for name, values in statistics.get((term.name, "weight"), {}).items()}
    for term in model.terms:
        kernel = model.kernel_of(term)
        if (term.name, "decay") in statistics and kernel is not None and kernel.values()["decay"].numel() == 1:
            found = {"": kernel.values()["decay"].detach().cpu().numpy()}
            found |= {f"_{name}": values for name, values in statistics[term.name, "decay"].items()}
            columns |= {f"{term.name}_decay{suffix}": values for suffix, values in found.items()}
    return _finite(
        pl.DataFrame({"user": model.ids, **{n: np.broadcast_to(v.ravel(), users) for n, v in columns.items()}})
    )


def long_table(model: Model, statistics: Statistics | None = None) -> pl.DataFrame:
    """A row for each weight and each parameter of a kernel."""
    frames = []
    for term in model.terms:
        parts = {"weight": _weight_rows(model, term)}
        if (kernel := model.kernel_of(term)) is not None:
            for name, values in kernel.values().items():
                parts[name] = pl.DataFrame({"value": values.detach().cpu().double().numpy().ravel()})
        for name, frame in parts.items():
            labels = {"term": pl.lit(term.name), "process": pl.lit(term.process), "parameter": pl.lit(name)}
            frames.append(frame.with_columns(**labels, **(statistics or {}).get((term.name, name), {})))
    table = pl.concat(frames, how="diagonal_relaxed")
    table = table.with_columns(pl.lit(None, pl.String).alias(name) for name in _LABELS if name not in table.columns)
    return _finite(table.select(*_LABELS, "value", *(name for name in STATISTICS if name in table.columns)))


def _finite(table: pl.DataFrame) -> pl.DataFrame:
    """A statistic that does not exist is an empty cell."""
    return table.with_columns(pl.col(pl.Float64).replace([np.inf, -np.inf], None).fill_nan(None))


def _weight_rows(model: Model, term: Term) -> pl.DataFrame:
    table, columns = model.table_of(term), model.columns_of(term)
    values = table.coefficients().detach().cpu().numpy()
    if isinstance(table, WeightTable):
        slot, labels = np.repeat(np.arange(len(values)), len(columns)), {}
        if term.side != "shared":
            connections = table.connections.cpu().numpy()
            for at, name in enumerate(("user", "source", "via")[: {"pair": 2, "path": 3}.get(term.per, 0)]):
                own = model.ids if name == "source" else pl.repeat(None, table.owned, dtype=pl.String, eager=True)
                labels[name] = pl.concat([own, model.ids.gather(connections[:, at])]).gather(slot)
            labels = labels or {term.side: model.ids.gather(slot)}
        column = pl.Series([name or None for name in columns], dtype=pl.String).gather(
            np.arange(len(slot)) % len(columns)
        )
        return pl.DataFrame({**labels, "column": column, "value": values.ravel()})
    features = encoded_names(table.encoding)
    if isinstance(table, Linear):
        names = [f"{column} {feature}".strip() for column in columns for feature in ("intercept", *features)]
    else:
        names = [f"{column} scale".strip() for column in columns]
        if isinstance(table, Network) and isinstance(term.link, str):
            names += ["intercept"] * (term.link == "softplus") + features
            values = natural_coefficients(table).detach().cpu().numpy()
    return pl.DataFrame({"column": names, "value": values.ravel()})
