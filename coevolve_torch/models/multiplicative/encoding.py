"""A column of the users table as inputs of the neural model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.user_columns import UserColumn
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.indexing import CPU, as_tensors, interpolate
from coevolve_torch.trace.trace import Trace

_COMMONEST = 12  # texts of a column that each get an input
_QUANTILES = 17  # by which a number is placed among the others, so that outliers do no harm
Encoding = list[dict[str, Any]]  # for each column: its name, and its commonest texts or the quantiles of its numbers


def choose_encoding(names: Sequence[str], trace: Trace) -> Encoding:
    encoding: Encoding = []
    for name in names:
        column = UserColumn(trace, name, CPU)
        values = column.values[~np.isnan(column.values)]
        if column.levels is None:
            quantiles = np.quantile(values, np.linspace(0, 1, _QUANTILES)) if len(values) else np.zeros(1)
            encoding.append({"name": name, "quantiles": np.unique(quantiles).tolist()})
        else:
            counts = np.bincount(values.astype(np.int64))
            commonest = np.argsort(-counts, kind="stable")[:_COMMONEST]
            encoding.append({"name": name, "texts": [column.levels[code] for code in commonest if counts[code] > 1]})
    return encoding


def encoded(wanted: dict[str, Any], history: History, pairs: Queries) -> list[Tensor]:
    """Whether the two have the same value; and for each, if it is missing, and its text or place among the numbers."""
    name = wanted["name"]
    column = history.column(name)
    hers = column.at(pairs.user, pairs.time)
    theirs = column.at(pairs.source, pairs.time)
    parts = [hers == theirs, hers.isnan(), theirs.isnan()]
    if "texts" in wanted:
        codes = history.once(("codes", name), lambda: {text: at for at, text in enumerate(column.levels or ())})
        return parts + [values == codes.get(text, np.nan) for values in (hers, theirs) for text in wanted["texts"]]
    if column.levels is not None:
        raise CoevolveError(f"The model takes {name} as numbers, but it holds {column.levels[-1]!r}. Mend it.")
    quantiles = np.array(wanted["quantiles"])
    scale = as_tensors((quantiles, np.linspace(-1, 1, len(quantiles))), history.device)
    her_place = interpolate(hers, *scale)
    their_place = interpolate(theirs, *scale)
    return parts + [places.nan_to_num() for places in (her_place, their_place, (her_place - their_place).abs())]
