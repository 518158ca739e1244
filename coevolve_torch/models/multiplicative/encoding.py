"""A column of the users table as inputs of the neural model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.user_columns import UserColumn
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.indexing import CPU, as_tensors, interpolate
from coevolve_torch.trace.trace import Trace
from coevolve_torch.trace.vectors import check_width, spelt_by

_COMMONEST = 12  # texts of a column that each get an input
_QUANTILES = 17  # by which a number is placed among the others, so that outliers do no harm
_FURTHEST = 5.0  # standard deviations, at which a vector's component is cut off for the same reason
_TINY = 1e-12  # keeps the cosine of a vector of zeros at 0
# For each column: its name, and its commonest texts, the quantiles of its numbers, or its vectors' centre and spread.
Encoding = list[dict[str, Any]]


def choose_encoding(names: Sequence[str], trace: Trace) -> Encoding:
    encoding: Encoding = []
    for name in names:
        column = UserColumn(trace, name, CPU)
        if column.width is not None:
            encoding.append({"name": name, **_moments(column.values)})
            continue
        values = column.values[~np.isnan(column.values)]
        if column.levels is None:
            quantiles = np.quantile(values, np.linspace(0, 1, _QUANTILES)) if len(values) else np.zeros(1)
            encoding.append({"name": name, "quantiles": np.unique(quantiles).tolist()})
        else:
            counts = np.bincount(values.astype(np.int64))
            commonest = np.argsort(-counts, kind="stable")[:_COMMONEST]
            encoding.append({"name": name, "texts": [column.levels[code] for code in commonest if counts[code] > 1]})
    return encoding


def _moments(vectors: Array) -> dict[str, list[float]]:
    known = vectors[~np.isnan(vectors[:, 0])]
    if not len(known):
        known = np.zeros((1, vectors.shape[1]))
    varies = np.ptp(known, axis=0) > 0
    return {"centre": known.mean(0).tolist(), "spread": np.where(varies, known.std(0), 1.0).tolist()}


def encoded(wanted: dict[str, Any], history: History, pairs: Queries) -> list[Tensor]:
    """Whether the two have the same value; and for each, if it is missing, and its text or place among the numbers."""
    name = wanted["name"]
    column = history.column(name)
    hers = column.at(pairs.user, pairs.time)
    theirs = column.at(pairs.source, pairs.time)
    if "texts" in wanted and column.width is not None:
        return _vectors_as_texts(wanted["texts"], hers, theirs)
    check_width(name, len(wanted["centre"]) if "centre" in wanted else None, column.width)
    if column.width is not None:
        return _of_vectors(wanted, hers, theirs)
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


def _sameness(hers: Tensor, theirs: Tensor) -> list[Tensor]:
    """Of vectors (pairs, width): whether the two are the same, and whether each is missing."""
    return [(hers == theirs).all(1), hers[:, 0].isnan(), theirs[:, 0].isnan()]


def _of_vectors(wanted: dict[str, Any], hers: Tensor, theirs: Tensor) -> list[Tensor]:
    """With each one's standardised components come their cosine and distance, which a network is slow to find."""
    centre, spread = as_tensors((np.array(wanted["centre"]), np.array(wanted["spread"])), hers.device)
    her_scores = ((hers - centre) / spread).clamp(-_FURTHEST, _FURTHEST)
    their_scores = ((theirs - centre) / spread).clamp(-_FURTHEST, _FURTHEST)
    lengths = (hers.square().sum(1) * theirs.square().sum(1)).sqrt()
    cosine = (hers * theirs).sum(1) / lengths.clamp(min=_TINY)
    distance = (her_scores - their_scores).square().mean(1).sqrt()
    likeness = [cosine.nan_to_num(), distance.nan_to_num()]
    components = [*her_scores.nan_to_num().unbind(1), *their_scores.nan_to_num().unbind(1)]
    return _sameness(hers, theirs) + likeness + components


def _vectors_as_texts(texts: list[str], hers: Tensor, theirs: Tensor) -> list[Tensor]:
    """For a model that was fitted while the column was read as text."""
    spelt = [on_device(spelt_by(text, hers.shape[1]), hers.device) for text in texts]
    return _sameness(hers, theirs) + [(values == vector).all(1) for values in (hers, theirs) for vector in spelt]
