"""`evaluate`: fit on the first part of a trace, and rank the rest against the baselines."""

from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any, Unpack

import polars as pl

from coevolve_torch.fitting.fit import FitKeywords, Wanted, fit, neural_beside
from coevolve_torch.fitting.held_out import held_out_likelihood, post_likelihood, split_trace
from coevolve_torch.fitting.posts.choice import post_choice_of
from coevolve_torch.fitting.result import FitResult
from coevolve_torch.models.interface import RATES, TERMS, EventModel, unwrapped
from coevolve_torch.models.loading import class_of
from coevolve_torch.questions.prediction import baselines
from coevolve_torch.questions.prediction.dyglib import Protocol
from coevolve_torch.questions.prediction.evaluation import Evaluation
from coevolve_torch.questions.prediction.ranking import model_ranks
from coevolve_torch.questions.prediction.ranks import LEVEL, METRICS, Ranks, summarise
from coevolve_torch.questions.prediction.sharers import SharerTask, make_sharer_task, sharer_baselines, sharer_ranks
from coevolve_torch.questions.prediction.tasks import RANKING_TASKS, SHARER, Task, make_task, repeats
from coevolve_torch.questions.prediction.weng import weng
from coevolve_torch.signals.history import History
from coevolve_torch.signals.posts.history import has_posts
from coevolve_torch.support.budget import within
from coevolve_torch.support.choices import PROTOCOLS
from coevolve_torch.support.devices import determinism
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number, warn
from coevolve_torch.support.memory import release_freed_memory
from coevolve_torch.support.messages import Setting
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.clock import instant_text
from coevolve_torch.trace.stamps import plain_time
from coevolve_torch.trace.trace import Trace, check_trace

_USUAL_SPLIT = 0.85
_BESIDE_SHARERS = 3000  # events of each other task, where scoring pairs one by one would outlast the fit


def evaluate(
    trace: Trace,
    model: Wanted = "rich",
    *,
    split: float = _USUAL_SPLIT,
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
    If the trace has posts, it also ranks the next sharer of each.

    Args:
        trace: The events, from `read_trace`.
        model: What `fit` takes. A model, or a fit's result, is used as it is, with a warning if that fit saw the test
            events.
        split: The share of the retweets and follows that come before the cut.
        baselines: Also rank by simple rules, for comparison.
        network: Also rank by a neural model.
        max_test_events: Sample so many events of each task. Candidates are never sampled. Among many users the task
            of the next sharer is sampled in any case, with a note. On a trace with posts, a model with modules
            takes 3,000 of each other task by default.
        curve: The number of further fits, each on half as many training events.
        seed: Fixes all that is random.
        protocol: "dyglib" runs the published benchmark of link prediction in place of the ranking.
        **fitting: Further arguments of `fit`. Its `memory` also bounds the ranking and the baselines.

    Returns:
        An `Evaluation`. Print it, or take its `table()`.

    Examples:
        >>> print(ct.evaluate(ct.datasets.example()))
    """
    check_choice("protocol", protocol, PROTOCOLS)
    check_number("curve", curve, whole=True, zero=True)
    if max_test_events is not None:
        check_number("max_test_events", max_test_events, whole=True)
    check_trace(trace)
    wanted = unwrapped(model)
    if isinstance(wanted, EventModel):
        trace = wanted.align(trace)
    if protocol == "dyglib" and (curve or network or split != _USUAL_SPLIT):
        raise CoevolveError("The dyglib protocol has its own cuts, and one model. Leave out split, curve and network.")
    with determinism(fitting.get("deterministic", False)), within(fitting.get("memory")):
        if protocol == "dyglib":
            return _dyglib(trace, wanted, baselines, seed, fitting)
        training, test = split_trace(trace, split)
        fitted, result = _fitted(training, wanted, seed, fitting)
        exam = _Exam(trace, training, test, _tasks(trace, training, fitted, max_test_events, seed), seed)
        if has_posts(trace) and "retweet" in fitted.processes:
            exam.add_sharers(make_sharer_task(trace, len(training), max_test_events, seed))
        if result is None:
            exam.notes.append(_on_a_given_model(fitted, trace, test.span[0]))
        found = exam.sit(fitted, exam.notes)
        methods = {"coevolve": found.ranks}
        if network:
            ranker = neural_beside(fitted, training, seed)
            methods["network"] = found.ranks if ranker is fitted else exam.sit(ranker, exam.notes).ranks
        metrics = exam.metrics(found, methods, fitted if baselines else None)
        points = [found.point(training)]
        if result is not None:
            points = exam.curve(wanted, curve, fitting) + points
        return Evaluation(fitted, result, metrics, pl.DataFrame(points), exam.notes)


def _fitted(training: Trace, wanted: Any, seed: int, fitting: FitKeywords) -> tuple[EventModel, FitResult | None]:
    if isinstance(wanted, EventModel):
        return wanted, None
    result = fit(training, wanted, seed=seed, **fitting)
    return result.model, result


def _on_a_given_model(model: EventModel, trace: Trace, first_tested: Fraction) -> str:
    """A warning if its fit is known to have seen the test events, and else a note."""
    if model.fitted_until is None:
        return "The model was not refitted. If it was fitted on the test events, these scores flatter it."
    if model.fitted_until < first_tested:
        return "The model was not refitted. Its fit ended before the test events."
    return warn(
        f"The model was fitted on events up to {instant_text(trace, model.fitted_until)}, and the test starts at "
        f"{instant_text(trace, first_tested)}, so these scores flatter it. Name the model instead, as in ",
        Setting("model", "rich"),
        ", to have it fitted on the training part alone.",
    )


def _tasks(trace: Trace, training: Trace, model: EventModel, limit: int | None, seed: int) -> dict[str, Task]:
    events = slice(len(training), len(trace))
    if limit is None and has_posts(trace) and not model.can(TERMS):
        limit = _BESIDE_SHARERS
    processes = {name: process for name, process in RANKING_TASKS.items() if process in model.processes}
    return {name: make_task(trace, process, events, limit, seed) for name, process in processes.items()}


@dataclass
class _Answers:
    """One model's ranks in each task, and its held-out likelihood as entries of the metrics."""

    ranks: dict[str, Ranks]
    likelihood: dict[str, Any]

    def point(self, training: Trace) -> dict[str, Any]:
        """A row of the learning curve."""
        point = {"training_events": len(training) - training.history}
        point["test_log_likelihood"] = self.likelihood["test_log_likelihood"]
        for name, ranks in self.ranks.items():
            if len(ranks.above):
                means = ranks.metrics().mean(1)
                point |= {f"{name}_{metric}": mean for metric, mean in zip(METRICS, means, strict=True)}
        return point


@dataclass
class _Exam:
    """The ranking protocol on one split. The tasks' times are on the scale of the whole `trace`."""

    trace: Trace
    training: Trace
    test: Trace
    tasks: dict[str, Task]
    seed: int
    notes: list[str] = field(default_factory=list)
    sharers: SharerTask | None = None

    def add_sharers(self, sharers: SharerTask) -> None:
        self.sharers = sharers
        self.tasks[SHARER] = sharers.task

    def sit(self, model: EventModel, notes: list[str]) -> _Answers:
        tasks = {name: task for name, task in self.tasks.items() if task.process in model.processes}
        ranks = {}
        with Progress("Ranking", len(tasks), " tasks") as progress:
            for name in tasks:
                ranks[name] = self._ranks(model, name)
                release_freed_memory(model.device)
                progress.advance()
                if ranks[name].missed is not None:
                    notes.append(
                        f"For the {name} task the {model.name} model scored only the candidates that it fetched. That "
                        f"lost {ranks[name].missed:.1%} of the true ones, which rank with all the rest."
                    )
        likelihood: dict[str, Any] = {"test_log_likelihood": None}
        if model.can(RATES):
            with Progress("Scoring the test part"):
                likelihood = held_out_likelihood(model, self.test)
        of_posts = post_likelihood(model, self.test)
        if of_posts is not None:
            likelihood["test_post_log_likelihood"] = of_posts
        return _Answers(ranks, likelihood)

    def _ranks(self, model: EventModel, name: str) -> Ranks:
        plan = model.plan(self.trace)  # one for each task, so that its indices are freed before the next
        if name != SHARER or self.sharers is None:
            return model_ranks(model, plan, self.tasks[name])
        return sharer_ranks(model, plan, self.sharers, post_choice_of(model, model.in_its_units(self.training)))

    def metrics(
        self, found: _Answers, methods: dict[str, dict[str, Ranks]], beside: EventModel | None
    ) -> dict[str, Any]:
        """With the baselines, if there is a model to set them `beside`."""
        metrics = {
            "cut": plain_time(self.test.span[0]),
            "training_events": len(self.training) - self.training.history,
            "test_events": self.test.event_counts(),
            "interval_level": LEVEL,
            **found.likelihood,
            "missed_by_fetching": {name: ranks.missed for name, ranks in found.ranks.items()},
        }
        for name, task in self.tasks.items():
            history = History(self.trace)
            ranked = {"coevolve": found.ranks[name]}
            for method, rank in self._baselines(history, name, beside).items():
                with Progress(f"Ranking by {method}"):
                    ranked[method] = rank() if len(task.event) else found.ranks[name]
            ranked |= {method: ranks[name] for method, ranks in methods.items() if name in ranks}
            is_fresh = ~repeats(history, task)
            metrics[name] = {method: self._summary(ranks, is_fresh) for method, ranks in ranked.items()}
            if len(task.event) < task.total:
                self.notes.append(
                    f"The {name} task ranks a sample of {len(task.event):,} of its {task.total:,} test events."
                )
            if not task.total:
                events = "post that is shared again" if name == SHARER else f"{task.process}s"
                self.notes.append(f"The test part has no {events}, so the {name} task has no scores.")
        impossible = found.likelihood.get("impossible_test_events")
        if impossible:
            self.notes.append(
                warn(
                    f"{impossible:,} test events have intensity 0, so the test log-likelihood is -inf. Set ",
                    Setting("model.prior", 1),
                    " and ",
                    Setting("model.background", True),
                    ".",
                )
            )
        return metrics

    def _summary(self, ranks: Ranks, is_fresh: Any) -> dict[str, Any]:
        values = ranks.metrics()
        return summarise(values, self.seed) | {"without_repeats": summarise(values[:, is_fresh], self.seed)}

    def _baselines(self, history: History, name: str, model: EventModel | None) -> dict[str, Callable[[], Ranks]]:
        if model is None:
            return {}
        if name == SHARER and self.sharers is not None:
            return sharer_baselines(history, self.training, self.sharers)
        task = self.tasks[name]
        if task.process == "follow":
            return {
                "trf": partial(baselines.trf, history, task),
                "weng": partial(weng, history, self.training, task),
                "recency": partial(baselines.link_recency, history, task),
            }
        if task.process == "retweet":
            decay = model.decays.get("retweet", "auto")
            return {
                "static_hawkes": partial(baselines.static_hawkes, self.trace, self.training, task, decay, model.device),
                "pair_count": partial(baselines.pair_count, history, task),
                "recency": partial(baselines.activity_recency, history, task),
            }
        return {"link_age": partial(baselines.link_age, history, self.training, task)}

    def curve(self, wanted: Any, halvings: int, fitting: FitKeywords) -> list[dict[str, Any]]:
        """The points of fits on a half, a quarter and so on of the training events; the shortest first."""
        quietly: FitKeywords = {**fitting, "callback": None, "checkpoint": None}
        events = len(self.training) - self.training.history
        points = []
        for halving in range(halvings, 0, -1):
            cut = self.trace.stamps.exact(self.training.history + (events >> halving))
            if cut > self.trace.span[0]:
                shorter = self.trace.before(cut)
                model = fit(shorter, wanted, seed=self.seed, **quietly).model
                points.append(self.sit(model, []).point(shorter))
        return points


def _dyglib(trace: Trace, wanted: Any, baselines: bool, seed: int, fitting: FitKeywords) -> Evaluation:
    protocol = Protocol(trace)
    first, second = protocol.cuts
    training = trace.window(end=first)
    if class_of(wanted).stops_early:  # by the rows between the cuts, from which it never learns
        training = trace.window(end=second)
        fitting = {**fitting, "validation": float((second - first) / (second - trace.span[0]))}
    fitted, result = _fitted(training, wanted, seed, fitting)
    check_choice("The dyglib protocol's process", "retweet", fitted.processes)
    metrics = {
        "cut": plain_time(second),
        "test_rows": len(protocol.rows) - protocol.tested,
        "dyglib": protocol.metrics(fitted, seed, baselines),
    }
    notes = ["Published models also hide a tenth of the users from training; this run does not."]
    if result is None:
        notes.append(_on_a_given_model(fitted, trace, trace.stamps.exact(protocol.rows[protocol.tested])))
    return Evaluation(fitted, result, metrics, pl.DataFrame(), notes)
