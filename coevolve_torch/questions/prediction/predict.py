"""`predict`: what is likely to happen next, and why."""

from typing import Any

import numpy as np
import polars as pl
import torch

from coevolve_torch.fitting.fit import neural_beside
from coevolve_torch.models.asking import with_ids
from coevolve_torch.models.interface import RATES, EventModel, GivenModel, as_model
from coevolve_torch.questions.forecasting.forecast import forecast
from coevolve_torch.questions.forecasting.levels import is_calibrated
from coevolve_torch.questions.prediction.ranking import Best
from coevolve_torch.questions.prediction.upcoming.best import Picker, about_ids, missed_lately
from coevolve_torch.questions.prediction.upcoming.chances import calibrated_chances
from coevolve_torch.questions.prediction.upcoming.kept import kept_plan
from coevolve_torch.questions.prediction.upcoming.posts import about_posts, best_sharers, for_posts
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.posts.history import PostQueries
from coevolve_torch.signals.queries import Queries
from coevolve_torch.support.arguments import listed_ids
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.budget import parse_bytes, within
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.support.indexing import take
from coevolve_torch.trace.clock import Duration, in_time_units
from coevolve_torch.trace.trace import Trace, check_trace

PREDICTED = ("follow", "retweet", "unfollow", "leave")
_CHURN_RUNS = 500  # of the forecast that gives the chance of leaving, to within about 0.02
_HORIZONS_PER_WINDOW = 100


@torch.no_grad()
def predict(
    model: GivenModel,
    trace: Trace,
    process: str = "follow",
    ids: Any = None,
    *,
    k: int = 10,
    horizon: Duration | None = None,
    network: bool | GivenModel = False,
    seed: int = 0,
    calibrate: bool | str = "auto",
    posts: Any = None,
    memory: int | str | None = None,
) -> pl.DataFrame:
    """Whom users will follow next, or who will retweet a source or share a post, just after the trace's end.

    Each one's candidates come in order of their probability within the horizon. An id that the model never saw has
    the shared weights. Among over 2,000 users, a neural model scores only the candidates that it fetches.
    Later calls with the same model and trace are quicker, since the indices and the calibration are kept until the
    model changes.

    Args:
        model: Any model, or a fit's result.
        trace: The events, from `read_trace`.
        process: "follow", "retweet", "unfollow" or "leave".
        ids: One id or several: the users to predict for, or for "retweet" the sources. By default everyone.
        k: How many candidates to give for each.
        horizon: The time within which a probability counts; by default a hundredth of the training window.
        network: Rank by a neural model, which is given or is trained now.
        seed: Fixes all that is random.
        calibrate: Correct the probabilities by how the model did earlier in the trace. "auto" does for a fitted
            model, and not for weights that you gave. Without it, present excitation fades and no other event is
            assumed first.
        posts: For "retweet", in place of `ids`: one post or several, whose next sharers are wanted. Those who have
            shared one are left out, and a neural model orders the rest by `choice`.
        memory: A budget such as "1GB" for the scores of candidates. The trace, the model and their indices come on top.

    Returns:
        A table with each candidate's `probability`, her present rate, and each term's share of that. The largest is
            the `reason`, which `because` puts in plain words. A neural model also gives `choice`, the chance of
            being the next one, and `missed`, how often fetching lost the true one lately. For "leave" each user has
            one row, from a forecast.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.predict(model, trace, "follow", ["3"], k=3, horizon="1d"))
    """
    model = as_model(model)
    check_choice("process", process, [name for name in PREDICTED if name in model.processes])
    check_number("k", k, whole=True)
    check_trace(trace)
    if posts is not None and (process != "retweet" or ids is not None):
        raise CoevolveError('Ask about posts alone, as in predict(model, trace, "retweet", posts=["p1"]).')
    if ids is not None:
        ids = list(dict.fromkeys(listed_ids(ids)))
        trace = with_ids(trace, model.ids, ids)
    if horizon is not None or calibrate is True:
        model.require(RATES, "give probabilities within a horizon")
    budget = parse_bytes(memory)
    plan = kept_plan(model, trace)
    length = horizon_of(model, plan.trace, horizon)
    ranker = None if model.can(RATES) else model
    if ranker is None and network is not False and process in ("follow", "retweet"):
        ranker = neural_beside(model, plan.trace, seed) if network is True else as_model(network)
        check_choice("With a network, process", process, ranker.processes)
    explains = ranker in (None, model)
    ranker_plan = plan if ranker is None or explains else kept_plan(ranker, plan.trace)
    picker = Picker(ranker or model, ranker_plan, length if ranker is None else None, k, explains)
    with within(budget):
        if posts is None:
            asked = about_ids(plan, ids)
            best = picker.of_ids(process, ids)
        else:
            questions = about_posts(plan, posts)
            asked = questions.asked
            best = best_sharers(picker, questions)
    question = best.question.to(plan.device)
    pairs = asked.pairs(process, question, best.candidate.to(plan.device))

    table = _ends(plan.trace, pairs, best)
    if ranker is not None or best.reasons:
        table = table.with_columns(choice=on_host(best.share))
    if best.were_fetched:
        missed = ranker_plan.once(("missed", process), lambda: missed_lately(ranker_plan, process))
        table = table.with_columns(missed=pl.lit(missed, pl.Float64))
    if model.can(RATES):
        with within(budget):
            chances = _chances(model, plan, process, pairs, length, is_calibrated(model, calibrate), seed)
        table = table.hstack(_rates(model, plan, process, pairs, chances))
    if posts is not None:
        table = for_posts(table, model, plan, PostQueries(pairs, take(questions.post, question)))
    if best.reasons or not model.can(RATES):  # a model's own reasons go before its largest part
        table = table.with_columns(reason=pl.Series(best.reasons or [None] * table.height, dtype=pl.String))
    table = table.filter(on_host(plan.history.at_risk(process, pairs)))  # whoever is asked about may be unable to act
    words = {reason: model.words_for(reason) for reason in table["reason"].drop_nulls().unique()}
    table = table.with_columns(because=pl.Series([words.get(reason) for reason in table["reason"]], dtype=pl.String))
    if process == "leave":
        return table.drop("question", "source").sort("probability", "rate", descending=True, maintain_order=True)
    is_by_choice = ranker is not None or (posts is not None and bool(best.reasons))
    if not is_by_choice:  # among many candidates, the lower ones were picked by a rougher figure
        table = table.sort("question", "probability", descending=[False, True], maintain_order=True)
    rank = pl.int_range(pl.len()).over("question") + 1
    return table.insert_column(table.get_column_index("question"), rank.alias("rank")).drop("question")


def horizon_of(model: EventModel, trace: Trace, horizon: Duration | None) -> float:
    """In the model's time unit; by default a hundredth of its training window, or of the trace if it had none."""
    if horizon is not None:
        return in_time_units("horizon", horizon, model.unit, trace.second)
    window = (model.align(trace).observed or 1.0) if model.closed else model.duration
    return window / _HORIZONS_PER_WINDOW


def _ends(trace: Trace, pairs: Queries, best: Best) -> pl.DataFrame:
    ends = {end: trace.ids.gather(on_host(pairs.end(end))) for end in ("user", "source")}
    return pl.DataFrame({**ends, "question": on_host(best.question)})


def _chances(
    model: EventModel, plan: Plan, process: str, pairs: Queries, horizon: float, calibrated: bool, seed: int
) -> Array:
    """The probability of each pair's event within the horizon. It rises with the events that the model expects."""
    if process == "leave":

        def of_everyone() -> Array:
            future = forecast(model, plan.trace, horizon, runs=_CHURN_RUNS, seed=seed, calibrate=calibrated)
            return future.users["leaves_mean"].to_numpy()

        return plan.once(("leaves", horizon, seed, calibrated), of_everyone)[on_host(pairs.user)]
    if calibrated:
        return calibrated_chances(model, plan, process, pairs, horizon, seed)
    return -np.expm1(-on_host(model.expected_events(plan, process, pairs, horizon)))


def _rates(model: EventModel, plan: Plan, process: str, pairs: Queries, chances: Array) -> pl.DataFrame:
    parts = {name: on_host(part) for name, part in model.rates(plan, process, pairs).items()}
    rate = np.sum(list(parts.values()), axis=0)
    largest = pl.Series(list(parts)).gather(np.argmax(list(parts.values()), axis=0))
    table = pl.DataFrame({"rate": rate, "probability": chances, "reason": largest})
    shares = {
        f"share_{name}": np.divide(part, rate, out=np.zeros_like(rate), where=rate > 0) for name, part in parts.items()
    }
    return table.with_columns(reason=pl.when(pl.col("rate") > 0).then("reason"), **shares)
