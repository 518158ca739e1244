"""`evaluate`: fit on the first part of a trace, and rank the rest against the baselines."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import polars as pl

from coevolve_torch.fitting.fit import FitKeywords, fit
from coevolve_torch.fitting.held_out import held_out_likelihood, split_trace
from coevolve_torch.fitting.multiplicative.neural_fit import NeuralFit
from coevolve_torch.fitting.result import FitResult
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.loading import AnyModel
from coevolve_torch.models.multiplicative.neural import NeuralModel
from coevolve_torch.questions.prediction import baselines
from coevolve_torch.questions.prediction.dyglib import SAMPLERS, Protocol
from coevolve_torch.questions.prediction.neural_ranking import neural_ranks
from coevolve_torch.questions.prediction.ranks import METRICS, Ranks, summarise
from coevolve_torch.questions.prediction.tasks import (
    RANKING_TASKS,
    Task,
    link_age,
    make_task,
    model_ranks,
    repeats,
)
from coevolve_torch.questions.prediction.weng import weng
from coevolve_torch.support.choices import PROTOCOLS
from coevolve_torch.support.devices import determinism
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.support.wording import all_worded
from coevolve_torch.trace.stamps import plain_time
from coevolve_torch.trace.trace import Trace

_NOT_REFITTED = "The model was not refitted. If it was fitted on the test events, these scores flatter it."


@dataclass(frozen=True, repr=False)
class Evaluation:
    """`metrics[task][method]` holds average_rank, top1, hits10 and mrr, their "intervals", and "without_repeats".

    `fit` is None if the model was given. `curve` has the model's scores against the number of training events.
    Under the dyglib protocol, `metrics["dyglib"][negatives][method]` holds average_precision and auc.
    """

    model: AnyModel
    fit: FitResult | NeuralFit | None
    metrics: dict[str, Any]
    curve: pl.DataFrame
    notes: list[str]

    def table(self) -> pl.DataFrame:
        """The scores, without their intervals.

        Returns:
            A row for each task and method.

        Examples:
            >>> print(ct.evaluate(ct.datasets.example()).table())
        """
        if found := self.metrics.get("dyglib"):
            return pl.DataFrame([{"task": n, "method": m, **found[n][m]} for n in SAMPLERS for m in found[n]])
        rows = [
            {"task": task, "method": method, **{name: scores[name] for name in METRICS}}
            | {f"{name}_without_repeats": scores["without_repeats"][name] for name in ("top1", "mrr")}
            for task in RANKING_TASKS
            for method, scores in self.metrics.get(task, {}).items()
        ]
        return pl.DataFrame(rows, infer_schema_length=None)

    def __repr__(self) -> str:
        if "dyglib" in self.metrics:
            lines = [f"{n:12}{m:10}{100 * ap:18.2f}{100 * auc:8.2f}" for n, m, ap, auc in self.table().iter_rows()]
            return "\n".join([f"{'negatives':12}{'method':10}{'average precision':>18}{'AUC':>8}", *lines, *self.notes])
        lines = [
            f"{'task':9}{'method':15}{'avg rank':>10}{'top-1':>8}{'hits@10':>8}{'MRR':>8}   without repeats: top-1, MRR"
        ]
        for task, method, rank, *rest in self.table().iter_rows():
            if rank is not None:
                cells = "".join("       -" if value is None else f"{value:8.3f}" for value in rest)
                lines.append(f"{task:9}{method:15}{rank:10.1f}{cells}")
        if (likelihood := self.metrics["test_log_likelihood"]) is not None:
            lines.append(f"test log-likelihood: {likelihood:,.2f}")
        return "\n".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def evaluate(
    trace: Trace,
    model: str | Sequence[Term] | AnyModel = "rich",
    *,
    split: float = 0.85,
    baselines: bool = True,
    network: bool = False,
    max_test_events: int | None = None,
    curve: int = 0,
    seed: int = 0,
    protocol: str = "ranking",
    **fitting: Unpack[FitKeywords],
) -> Evaluation:
    """Fit on the first part of a trace, and see how well the rest is predicted.

    It ranks the true source of each test follow, and the true user of each test retweet, among all candidates.

    Args:
        trace: The events, from `read_trace`.
        model: What `fit` takes, or a fitted model, which is used as it is.
        split: The share of the retweets and follows that come before the cut.
        baselines: Also rank by simple rules, for comparison.
        network: Also rank by a neural model.
        max_test_events: Sample so many events of each task. Candidates are never sampled.
        curve: The number of further fits, each on half as many training events.
        seed: Fixes all that is random.
        protocol: "dyglib" runs the published benchmark of link prediction in place of the ranking.
        **fitting: Further arguments of `fit`.

    Returns:
        An `Evaluation`. Print it, or take its `table()`.

    Examples:
        >>> print(ct.evaluate(ct.datasets.example()))
    """
    check_choice("protocol", protocol, PROTOCOLS)
    check_number("curve", curve, whole=True, zero=True)
    if max_test_events is not None:
        check_number("max_test_events", max_test_events, whole=True)
    trace = model.align(trace) if isinstance(model, Model) else trace
    if protocol == "dyglib" and (curve or network or split != 0.85):
        raise CoevolveError("The dyglib protocol has its own cuts, and one model. Leave out split, curve and network.")
    with determinism(fitting.get("deterministic", False)):
        if protocol == "dyglib":
            return _dyglib(trace, model, baselines, seed, fitting)
        return _ranking(trace, model, split, baselines, network, max_test_events, curve, seed, fitting)


def _ranking(
    trace: Trace,
    model: str | Sequence[Term] | AnyModel,
    split: float,
    baselines: bool,
    network: bool,
    max_test_events: int | None,
    curve: int,
    seed: int,
    fitting: FitKeywords,
) -> Evaluation:
    training, test = split_trace(trace, split)
    fitted, result = _fitted(training, model, seed, fitting)
    events = slice(len(training), len(trace))
    tasks = {
        name: make_task(trace, p, events, max_test_events, seed)
        for name, p in RANKING_TASKS.items()
        if p in fitted.processes
    }
    notes = [] if result else [_NOT_REFITTED]
    ranks, likelihood = _test(fitted, trace, test, tasks, notes)
    networked: dict[str, Ranks] = {}
    if network:
        ranker = (
            fitted
            if isinstance(fitted, NeuralModel)
            else fit(training, "neural", seed=seed, device=fitted.device).model
        )
        able = {name: task for name, task in tasks.items() if task.process in ranker.processes}
        networked = ranks if ranker is fitted else _test(ranker, trace, test, able, notes)[0]
    metrics: dict[str, Any] = {"cut": plain_time(test.span[0]), "training_events": len(training) - training.history}
    metrics |= {"test_events": test.event_counts(), **likelihood}
    for name, task in tasks.items():
        others = _baselines(trace, training, task, fitted) if baselines else {}
        methods: dict[str, Callable[[], Ranks]] = {"coevolve": partial(ranks.__getitem__, name), **others}
        if name in networked:
            methods["network"] = partial(networked.__getitem__, name)
        fresh, metrics[name] = ~repeats(trace, task), {}
        for method, rank in methods.items():
            values = (rank() if len(task.event) else ranks[name]).metrics()
            metrics[name][method] = summarise(values, seed) | {"without_repeats": summarise(values[:, fresh], seed)}
        if len(task.event) < task.total:
            notes.append(f"The {name} task ranks a sample of {len(task.event):,} of its {task.total:,} test events.")
        if not task.total:
            notes.append(f"The test part has no {task.process}s, so the {name} task has no scores.")
    if likelihood.get("impossible_test_events"):
        notes.append(
            f"{likelihood['impossible_test_events']:,} test events have intensity 0, so the test log-likelihood is "
            "-inf. Set model.prior=1 and model.background=true."
        )
    points = [_point(metrics["training_events"], ranks, likelihood)]
    quiet: FitKeywords = {**fitting, "callback": None, "checkpoint": None}
    for halvings in range(1, curve + 1):
        cut = trace.stamps.exact(training.history + (metrics["training_events"] >> halvings))
        if cut > trace.span[0] and not isinstance(model, AnyModel):
            shorter = trace.before(cut)
            scores = _test(fit(shorter, model, seed=seed, **quiet).model, trace, test, tasks, [])
            points.insert(0, _point(len(shorter) - shorter.history, *scores))
    return Evaluation(fitted, result, metrics, pl.DataFrame(points), all_worded(notes))


def _fitted(
    training: Trace, model: str | Sequence[Term] | AnyModel, seed: int, fitting: FitKeywords
) -> tuple[AnyModel, FitResult | NeuralFit | None]:
    if isinstance(model, AnyModel):
        return model, None
    result = fit(training, model, seed=seed, **fitting)
    return result.model, result


def _dyglib(
    trace: Trace, model: str | Sequence[Term] | AnyModel, baselines: bool, seed: int, fitting: FitKeywords
) -> Evaluation:
    protocol = Protocol(trace)
    training, (first, second) = trace.window(end=protocol.cuts[0]), protocol.cuts
    if model == "neural":  # which stops early by the rows between the cuts, and never learns from them
        training, fitting = (
            trace.window(end=second),
            {**fitting, "validation": float((second - first) / (second - trace.span[0]))},
        )
    fitted, result = _fitted(training, model, seed, fitting)
    check_choice("The dyglib protocol's process", "retweet", fitted.processes)
    metrics = {"cut": plain_time(second), "test_rows": len(protocol.rows) - protocol.tested}
    found = {**metrics, "dyglib": protocol.metrics(fitted, seed, baselines)}
    notes = ["Published models also hide a tenth of the users from training; this run does not."]
    return Evaluation(fitted, result, found, pl.DataFrame(), notes + [_NOT_REFITTED] * (result is None))


def _test(
    model: AnyModel, trace: Trace, test: Trace, tasks: dict[str, Task], notes: list[str]
) -> tuple[dict[str, Ranks], dict[str, Any]]:
    """The tasks' times are on the scale of the whole `trace`, whose origin may be earlier than the test part's."""
    if isinstance(model, Model):
        plan = model.plan(trace)
        return {name: model_ranks(model, plan, task) for name, task in tasks.items()}, held_out_likelihood(model, test)
    features, ranks, missed = model.plan(trace), {}, {}
    for name, task in tasks.items():
        ranks[name], missed[name] = neural_ranks(model, features, task)
        if missed[name] is not None:
            notes.append(
                f"For the {name} task the neural model scored only the candidates that it fetched. That lost "
                f"{missed[name]:.1%} of the true ones, which rank with all the rest."
            )
    return ranks, {"test_log_likelihood": None, "missed_by_fetching": missed}


def _point(events: int, ranks: dict[str, Ranks], likelihood: dict[str, Any]) -> dict[str, Any]:
    point = {"training_events": events, "test_log_likelihood": likelihood["test_log_likelihood"]}
    for name, found in ranks.items():
        if len(found.above):
            point |= {f"{name}_{metric}": value for metric, value in zip(METRICS, found.metrics().mean(1), strict=True)}
    return point


def _baselines(trace: Trace, training: Trace, task: Task, model: AnyModel) -> dict[str, Callable[[], Ranks]]:
    asked, truth = task.asked, task.truth
    if task.process == "follow":
        return {
            "trf": lambda: baselines.trf(trace, asked, truth),
            "weng": lambda: weng(trace, training, asked, truth),
            "recency": lambda: baselines.link_recency(trace, asked, truth),
        }
    if task.process == "retweet":
        decay = model.decays.get("retweet", "auto") if isinstance(model, Model) else "auto"
        return {
            "static_hawkes": lambda: baselines.static_hawkes(trace, training, asked, truth, decay, model.device),
            "pair_count": lambda: baselines.pair_count(trace, asked, truth),
            "recency": lambda: baselines.activity_recency(trace, asked, truth),
        }
    return {"link_age": lambda: link_age(trace, training, task)}
