"""A model's parameters as tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from coevolve_torch.models.additive.features import encoded_names
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import Linear, Network, WeightTable, natural_coefficients
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host

if TYPE_CHECKING:
    from coevolve_torch.models.additive.model import Model

STATISTICS = ("se", "low", "high", "identified")
_LABELS = ("term", "process", "parameter", "user", "source", "via", "column")
_ENDS_OF_CONNECTIONS = {"pair": ("user", "source"), "path": ("user", "source", "via")}
Statistics = Mapping[tuple[str, str], Mapping[str, Array]]  # by (term, parameter)


def parameter_table(model: "Model", statistics: Statistics | None = None) -> pl.DataFrame:
    """A row per user for the paper's model, which `paper_model` reads back; otherwise `long_table`."""
    tables = model.tables.values()
    has_one_weight_each = all(isinstance(t, WeightTable) and t.scale.shape == (t.owned, 1) for t in tables)
    if model.name != "paper" or not has_one_weight_each:
        return long_table(model, statistics)
    statistics = statistics or {}
    columns = {name: on_host(weight) for name, weight in model.weights().items()}
    for term in model.terms:
        for name, values in statistics.get((term.name, "weight"), {}).items():
            columns[f"{term.name}_{name}"] = values
    for term in model.terms:
        kernel = model.kernel_of(term)
        if (term.name, "decay") in statistics and kernel is not None and kernel.values()["decay"].numel() == 1:
            columns[f"{term.name}_decay"] = on_host(kernel.values()["decay"])
            for name, values in statistics[term.name, "decay"].items():
                columns[f"{term.name}_decay_{name}"] = values
    for_each_user = {name: np.broadcast_to(values.ravel(), len(model.ids)) for name, values in columns.items()}
    return _finite(pl.DataFrame({"user": model.ids, **for_each_user}))


def long_table(model: "Model", statistics: Statistics | None = None) -> pl.DataFrame:
    """A row for each weight and each parameter of a kernel."""
    frames = []
    for term in model.terms:
        parts = {"weight": _weight_rows(model, term)}
        kernel = model.kernel_of(term)
        if kernel is not None:
            for name, values in kernel.values().items():
                parts[name] = pl.DataFrame({"value": on_host(values.double()).ravel()})
        for name, frame in parts.items():
            labels = {"term": pl.lit(term.name), "process": pl.lit(term.process), "parameter": pl.lit(name)}
            frames.append(frame.with_columns(**labels, **(statistics or {}).get((term.name, name), {})))
    return in_long_form(frames)


def in_long_form(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """One table with all the labels, from frames that each have some."""
    table = pl.concat(frames, how="diagonal_relaxed")
    table = table.with_columns(pl.lit(None, pl.String).alias(name) for name in _LABELS if name not in table.columns)
    return _finite(table.select(*_LABELS, "value", *(name for name in STATISTICS if name in table.columns)))


def _finite(table: pl.DataFrame) -> pl.DataFrame:
    """A statistic that does not exist is an empty cell."""
    return table.with_columns(pl.col(pl.Float64).replace([np.inf, -np.inf], None).fill_nan(None))


def _weight_rows(model: "Model", term: Term) -> pl.DataFrame:
    table = model.table_of(term)
    columns = model.columns_of(term)
    values = on_host(table.coefficients())
    if isinstance(table, WeightTable):
        slot = np.repeat(np.arange(len(values)), len(columns))
        owners = {name: ids.gather(slot) for name, ids in _owners(model, term, table).items()}
        names = pl.Series([name or None for name in columns], dtype=pl.String)
        column = names.gather(np.arange(len(slot)) % len(columns))
        return pl.DataFrame({**owners, "column": column, "value": values.ravel()})
    features = encoded_names(table.encoding)
    if isinstance(table, Linear):
        labels = [f"{column} {feature}".strip() for column in columns for feature in ("intercept", *features)]
    else:
        labels = [f"{column} scale".strip() for column in columns]
        if isinstance(table, Network) and isinstance(term.link, str):
            labels += ["intercept", *features] if term.link == "softplus" else features
            values = on_host(natural_coefficients(table))
    return pl.DataFrame({"column": labels, "value": values.ravel()})


def _owners(model: "Model", term: Term, table: WeightTable) -> dict[str, pl.Series]:
    """The ids that each row of the table belongs to: its owner's, and then each connection's."""
    if term.side == "shared":
        return {}
    if not term.is_connected:
        return {term.side: model.ids}
    connections = on_host(table.connections)
    nobody = pl.repeat(None, table.owned, dtype=pl.String, eager=True)
    return {
        end: pl.concat([model.ids if end == "source" else nobody, model.ids.gather(connections[:, at])])
        for at, end in enumerate(_ENDS_OF_CONNECTIONS[term.per])
    }
