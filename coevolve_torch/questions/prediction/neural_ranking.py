"""Ranking by the neural model, which scores pairs one by one: all candidates if that is cheap, else those fetched."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
import torch

from coevolve_torch.models.multiplicative.features import Features
from coevolve_torch.models.multiplicative.nearby import FETCHED, fetch
from coevolve_torch.models.multiplicative.neural import OUTPUTS, NeuralModel
from coevolve_torch.models.multiplicative.paths import degrees
from coevolve_torch.models.multiplicative.risk_sets import pool_of
from coevolve_torch.questions.prediction.ranks import Ranks, join_ranks
from coevolve_torch.questions.prediction.tasks import Task, make_task
from coevolve_torch.signals.candidates import Asked, given_end
from coevolve_torch.signals.risk import at_risk
from coevolve_torch.signals.rows import Queries
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.trace.kinds import other_end

_RANKED_PAIRS, _PREDICTED_USERS = 20_000_000, 2000  # up to which everyone is scored
_PAIRS_AT_ONCE, _CHECKED_EVENTS, _DIGITS = 1 << 15, 1000, 5


class Listed(NamedTuple):
    """The candidates at risk of some `rows` of the questions. `query` counts from the first of those rows."""

    rows: slice
    query: Array
    other: Array
    pairs: Queries


def _pool(plan: Features, process: str) -> Array:
    return pool_of(plan.history, process, other_end(given_end(process)))


def _listed(plan: Features, process: str, asked: Asked, everyone: bool) -> Iterator[Listed]:
    pool = _pool(plan, process)
    step = max(1, _PAIRS_AT_ONCE // (len(pool) if everyone else FETCHED))
    for rows in (slice(start, start + step) for start in range(0, len(asked.who), step)):
        some = asked.take(rows)
        if process == "unfollow":
            query, spell = plan.trace.links.followees(some.who, some.ordinal)
            other = plan.trace.spells.source[spell]
        elif everyone:
            query, other = np.arange(len(some.who)).repeat(len(pool)), np.tile(pool, len(some.who))
        else:
            fetched = fetch(plan.history, process, some._replace(ordinal=plan.ordinal_in_history(some.ordinal)))
            query, other = np.nonzero(fetched >= 0)[0], fetched[fetched >= 0]
        able = at_risk(plan.trace, process, *some.pairs(process, query, other))
        yield Listed(rows, query[able], other[able], some.pairs(process, query[able], other[able]))


@torch.no_grad()
def neural_ranks(model: NeuralModel, plan: Features, task: Task) -> tuple[Ranks, float | None]:
    """With the share of true candidates that were not fetched, which tie below the rest; None if all were scored."""
    pool, process, parts, missed = len(_pool(plan, task.process)), task.process, [], 0
    everyone = pool <= FETCHED or pool * len(task.event) <= _RANKED_PAIRS or process == "unfollow"
    for rows, query, other, pairs in _listed(plan, process, task.asked, everyone):
        # Rounded, so that equal features tie whichever lane of a matrix product they took.
        scores, some = model.scores(plan, process, pairs).cpu().numpy().round(_DIGITS), task.asked.take(rows)
        true, is_true = np.full(len(some.who), -np.inf), other == task.truth[rows][query]
        true[query[is_true]] = scores[is_true]
        above, tied = (
            np.bincount(query[f], minlength=len(true)) for f in (scores > true[query], scores == true[query])
        )
        barred = degrees(plan.history, "user", some.who, plan.ordinal_in_history(some.ordinal)) * (process == "follow")
        rest = np.maximum(pool - (not plan.trace.two_mode) - barred - above, 1)
        parts.append(np.stack([above, np.where(tied, tied, rest)]))
        missed += int(np.sum(tied == 0))
    return join_ranks(parts), None if everyone else missed / len(task.event)


@torch.no_grad()
def neural_top(model: NeuralModel, plan: Features, process: str, asked: Asked, k: int) -> pl.DataFrame:
    """Each question's best k, as query, other, choice and reason; and `missed`, if candidates were fetched.

    The reason is the group of features whose replacement by the mean of the candidates lowers the score most.
    """
    everyone, tables = len(_pool(plan, process)) <= _PREDICTED_USERS or process == "unfollow", []
    groups = [name for name in dict.fromkeys(plan.names) if name != "context"]
    masks = on_device(np.array(groups)[:, None, None] == np.array(plan.names), model.device)
    output, schema = OUTPUTS.index(process), {"query": pl.Int64, "other": pl.Int32, "choice": pl.Float64}
    for rows, query, other, pairs in _listed(plan, process, asked, everyone):
        if not len(query):
            continue
        features = torch.cat(list(model.blocks(plan, pairs)))
        scores, score = model(features)[:, output], pl.col("score")
        table = pl.DataFrame({"query": query, "other": other, "score": scores.double().cpu().numpy().round(_DIGITS)})
        odds = (score - score.max()).exp()
        table = table.with_row_index().with_columns(choice=(odds / odds.sum()).over("query"))
        table = table.sort("query", "score", descending=[False, True], maintain_order=True)
        table = table.filter(pl.int_range(pl.len()).over("query") < k)
        best, owner = (on_device(table[name].cast(pl.Int64).to_numpy(), model.device) for name in ("index", "query"))
        sizes = on_device(np.bincount(query).astype(np.float32), model.device)[:, None]
        usual = features.new_zeros(len(sizes), features.shape[1]).index_add_(
            0, on_device(query, model.device), features
        )
        without = [model(torch.where(mask, (usual / sizes)[owner], features[best]))[:, output] for mask in masks]
        reason = pl.Series("reason", groups).gather(torch.stack(without).argmin(0).cpu().numpy())
        tables.append(table.select(pl.col("query") + rows.start, "other", "choice", reason).cast(schema))  # type: ignore[arg-type]
    table = pl.concat([pl.DataFrame(schema={**schema, "reason": pl.String}), *tables])
    return table if everyone else table.with_columns(missed=pl.lit(_missed(plan, process), pl.Float64))


def _missed(plan: Features, process: str) -> float | None:
    """The share of the trace's latest events whose true candidate would not have been fetched."""
    task = make_task(plan.trace, process, slice(0, len(plan.trace)), None, 0)
    asked, truth = task.asked.take(slice(-_CHECKED_EVENTS, None)), task.truth[-_CHECKED_EVENTS:]
    found = sum(np.sum(one.other == truth[one.rows][one.query]) for one in _listed(plan, process, asked, False))
    return float(1 - found / len(truth)) if len(truth) else None
