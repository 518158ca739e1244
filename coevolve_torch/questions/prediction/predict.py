"""`predict`: what is likely to happen next, and why."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
import torch

from coevolve_torch.fitting.fit import fit
from coevolve_torch.models.additive.compensator import expected_events
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.interface import refuse_neural
from coevolve_torch.models.multiplicative.neural import NeuralModel
from coevolve_torch.questions.forecasting.forecast import forecast
from coevolve_torch.questions.forecasting.levels import is_calibrated
from coevolve_torch.questions.prediction.chances import calibrated_chances
from coevolve_torch.questions.prediction.neural_ranking import neural_top
from coevolve_torch.questions.prediction.shortlist import shortlist
from coevolve_torch.signals.candidates import Asked
from coevolve_torch.signals.risk import at_risk
from coevolve_torch.signals.rows import Queries
from coevolve_torch.support.errors import check_choice, check_number
from coevolve_torch.trace.clock import Duration, in_time_units
from coevolve_torch.trace.trace import Trace, check_trace

PREDICTED = ("follow", "retweet", "unfollow", "leave")
_CHURN_RUNS = 500


@torch.no_grad()
def predict(
    model: Model | NeuralModel,
    trace: Trace,
    process: str = "follow",
    ids: Iterable[Any] | None = None,
    *,
    k: int = 10,
    horizon: Duration | None = None,
    network: bool | NeuralModel = False,
    seed: int = 0,
    calibrate: bool | str = "auto",
) -> pl.DataFrame:
    """Whom users will follow next, or who will retweet a source, just after the trace's end.

    An id that the model never saw has the shared weights. Among over 2,000 users, a neural model scores only the
    candidates that it fetches.

    Args:
        model: Any model.
        trace: The events, from `read_trace`.
        process: "follow", "retweet", "unfollow" or "leave".
        ids: The users to predict for, or for "retweet" the sources; by default everyone.
        k: How many candidates to give for each.
        horizon: The time within which a probability counts; by default a hundredth of the training window.
        network: Rank by a neural model, which is given or is trained now.
        seed: Fixes all that is random.
        calibrate: Correct the probabilities by how the model did earlier in the trace. "auto" does for a fitted
            model, and not for weights that you gave. Without it, present excitation fades and no other event is
            assumed first.

    Returns:
        A table with each candidate's rate, each term's share of that, the largest as the `reason`, and the
            `probability`. A neural model gives `choice`, the chance of being the next one, and `missed`, how often
            fetching lost the true one lately. For "leave" each user has one row, from a forecast.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.predict(model, trace, "follow", ["3"], k=3, horizon="1d"))
    """
    check_choice("process", process, [name for name in PREDICTED if name in model.processes])
    check_number("k", k, whole=True)
    check_trace(trace)
    if ids is not None:
        ids = list(dict.fromkeys(map(str, [ids] if isinstance(ids, str | int) else ids)))
        trace = trace.including(pl.Series(ids, dtype=pl.String))
    if isinstance(model, NeuralModel):
        if horizon is not None or calibrate is True:
            refuse_neural("give probabilities within a horizon")
        features = model.plan(trace)
        top = neural_top(model, features, process, asked := _at_the_end(features.trace, ids), k)
        pairs = asked.pairs(process, top["query"].to_numpy(), top["other"].to_numpy())
        return _ranked(_ends(features.trace, pairs).hstack(top.drop("other")), "choice", k)
    horizon, calibrated = horizon_of(model, trace, horizon), is_calibrated(model, calibrate)
    plan, chosen = model.plan(trace), None
    trace, asked = plan.trace, _at_the_end(plan.trace, ids)
    if network and process in PREDICTED[:2]:
        ranker = (
            network if isinstance(network, NeuralModel) else fit(trace, "neural", seed=seed, device=model.device).model
        )
        check_choice("With a network, process", process, ranker.processes)
        top = neural_top(ranker, ranker.plan(trace), process, asked, k)
        query, other, chosen = top["query"].to_numpy(), top["other"].to_numpy(), top.drop("query", "other", "reason")
    else:
        query, other = shortlist(model, plan, process, asked, k)
    pairs = asked.pairs(process, query, other)
    parts = {name: rate.cpu().numpy() for name, rate in model.rates(plan, process, pairs).items()}
    rate = np.sum(list(parts.values()), axis=0)
    if process == "leave":
        future = forecast(model, trace, horizon, runs=_CHURN_RUNS, seed=seed, calibrate=calibrated)
        chance = future.users["leaves_mean"].to_numpy()[pairs.user]
    elif calibrated:
        chance = calibrated_chances(model, plan, process, pairs, horizon, seed)
    else:
        chance = -np.expm1(-expected_events(model, plan, process, pairs, horizon))
    shares = {
        f"share_{name}": np.divide(part, rate, out=np.zeros_like(rate), where=rate > 0) for name, part in parts.items()
    }
    reason = pl.Series(list(parts)).gather(np.argmax(list(parts.values()), axis=0))
    rest = pl.DataFrame({"rate": rate, "probability": chance, "reason": reason, **shares, "query": query})
    table = _ends(trace, pairs).hstack(rest if chosen is None else chosen.hstack(rest))
    table = table.filter(at_risk(trace, process, *pairs)).with_columns(
        reason=pl.when(pl.col("rate") > 0).then("reason")
    )
    if process == "leave":
        return table.drop("query", "source").sort("probability", "rate", descending=True, maintain_order=True)
    return _ranked(table, "rate" if chosen is None else "choice", k)


def _at_the_end(trace: Trace, ids: Iterable[str] | None) -> Asked:
    who = np.arange(len(trace.ids), dtype=np.int32) if ids is None else trace.positions(ids)
    return Asked(who, np.full(len(who), trace.bounds[1]), np.full(len(who), len(trace), np.int32))


def _ends(trace: Trace, pairs: Queries) -> pl.DataFrame:
    return pl.DataFrame({"user": trace.ids.gather(pairs.user), "source": trace.ids.gather(pairs.source)})


def _ranked(table: pl.DataFrame, by: str, k: int) -> pl.DataFrame:
    table = table.sort("query", by, descending=[False, True], maintain_order=True)
    table = table.insert_column(2, (pl.int_range(pl.len()).over("query") + 1).alias("rank"))
    return table.filter(pl.col("rank") <= k).drop("query")


def horizon_of(model: Model, trace: Trace, horizon: Duration | None) -> float:
    """In the model's time unit; by default a hundredth of its training window."""
    if horizon is None:
        return (model.align(trace).observed or 1.0 if model.closed else model.duration) / 100
    return in_time_units("horizon", horizon, model.unit, trace.second)
