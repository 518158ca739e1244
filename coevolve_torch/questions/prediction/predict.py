"""`predict`: what is likely to happen next, and why."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
import torch

from coevolve_torch.data.clock import Duration, in_time_units
from coevolve_torch.data.trace import Trace, check_trace
from coevolve_torch.models.additive.compensator import expected_events
from coevolve_torch.models.additive.model import Model
from coevolve_torch.questions.forecasting.forecast import forecast
from coevolve_torch.questions.forecasting.levels import is_calibrated
from coevolve_torch.questions.prediction.chances import calibrated_chances
from coevolve_torch.questions.prediction.network_ranker import NetworkRanker
from coevolve_torch.questions.prediction.shortlist import shortlist
from coevolve_torch.signals.candidates import Asked
from coevolve_torch.signals.risk import at_risk
from coevolve_torch.support.errors import check_choice, check_number

PREDICTED = ("follow", "retweet", "unfollow", "leave")
_CHURN_RUNS = 500


@torch.no_grad()
def predict(
    model: Model,
    trace: Trace,
    process: str = "follow",
    ids: Iterable[Any] | None = None,
    *,
    k: int = 10,
    horizon: Duration | None = None,
    network: bool = False,
    seed: int = 0,
    calibrate: bool | str = "auto",
) -> pl.DataFrame:
    """The top `k` for each of `ids` (by default everyone), just after the trace's end.

    For "follow" and "unfollow" the ids are users, and for "retweet" sources; "leave" has one row for each user. A row
    has the rate, each term's share of it, and the probability within `horizon` (by default a hundredth of the
    training window). With `calibrate`, which "auto" means for a fitted model, that probability is corrected by how
    such predictions did earlier in the trace. Without, it lets present excitation fade and assumes no other event
    first. For leaving it comes from a forecast. An id that the model never saw has the shared weights.
    With `network`, a small network trained on this trace ranks follows and retweets, and `choice` is its chance that
    a row's candidate is the next one.
    """
    check_choice("process", process, [name for name in PREDICTED if name in model.processes])
    check_number("k", k, whole=True)
    check_trace(trace)
    horizon, calibrated = horizon_of(model, trace, horizon), is_calibrated(model, calibrate)
    if ids is not None:
        ids = list(dict.fromkeys(map(str, [ids] if isinstance(ids, str | int) else ids)))
        trace = trace.including(pl.Series(ids, dtype=pl.String))
    plan = model.plan(trace)
    trace = plan.trace
    who = np.arange(len(trace.ids), dtype=np.int32) if ids is None else trace.positions(ids)
    asked = Asked(who, np.full(len(who), trace.bounds[1]), np.full(len(who), len(trace), np.int32))
    ranker = NetworkRanker(model, plan, process, len(trace), seed) if network and process in PREDICTED[:2] else None
    query, other, choice = shortlist(model, plan, process, asked, k, ranker)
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
    ends = {"user": trace.ids.gather(pairs.user), "source": trace.ids.gather(pairs.source)}
    table = pl.DataFrame({"query": query, **ends, "rate": rate, "probability": chance, "reason": reason, **shares})
    if ranker is not None:
        table = table.insert_column(3, pl.Series("choice", choice))
    table = table.filter(at_risk(trace, process, *pairs)).with_columns(
        reason=pl.when(pl.col("rate") > 0).then("reason")
    )
    if process == "leave":
        return table.drop("query", "source").sort("probability", "rate", descending=True, maintain_order=True)
    table = table.sort("query", "choice" if ranker else "rate", descending=[False, True], maintain_order=True)
    table = table.insert_column(3, (pl.int_range(pl.len()).over("query") + 1).alias("rank"))
    return table.filter(pl.col("rank") <= k).drop("query")


def horizon_of(model: Model, trace: Trace, horizon: Duration | None) -> float:
    """In the model's time unit; by default a hundredth of its training window."""
    if horizon is None:
        return (model.align(trace).observed or 1.0 if model.closed else model.duration) / 100
    return in_time_units("horizon", horizon, model.unit, trace.second)
