"""What a report holds, in order: one answer to each question, and then the details."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import polars as pl

from coevolve_torch.reporting.names import METHODS, TASKS, cause_of, effect_name
from coevolve_torch.reporting.page import answers, panels
from coevolve_torch.reporting.page.data import ReportData, RunData
from coevolve_torch.reporting.page.panels import Panel
from coevolve_torch.trace.clock import duration_text, instant_text
from coevolve_torch.trace.tally import events_in_words
from coevolve_torch.trace.trace import Trace

_CAUSED = {
    "follow": "How much of the following is caused by what people saw?",
    "retweet": "How much of the retweeting is caused by what people saw?",
}


class Part(NamedTuple):
    title: str
    lines: list[str]
    panels: Iterable[Panel] = ()
    table: pl.DataFrame | None = None


def lead(found: RunData, model_name: str | None) -> list[str]:
    """What it is about; then anything that was sampled."""
    trace = found.trace
    counts = events_in_words(trace.event_counts())
    dates = f", from {instant_text(trace, trace.span[0])} to {instant_text(trace, trace.span[1])}" * bool(trace.second)
    model = "" if model_name is None else f" The model is “{model_name}”."
    lines = [f"{len(trace.ids):,} users over {duration_text(trace, trace.duration)}{dates}: {counts}.{model}"]

    def first(part: Trace) -> str:
        return f"the first {len(part) - part.history:,} events ({duration_text(trace, part.duration)})"

    if isinstance(found, ReportData) and found.short is not found.trace:
        checks = "cover the whole trace" if found.sample is found.trace else f"are on a sample: {first(found.sample)}"
        lines.append(
            f"This trace is long. The checks of the model and its leading sources {checks}. The comparison with a "
            f"simulation is on a sample: {first(found.short)}."
        )
    return lines


def questions(found: RunData) -> Iterator[Part]:
    metrics = found.metrics
    for process, title in _CAUSED.items() if found.asks_about_influence else ():
        yield Part(title, answers.caused(found.influence.processes()[process], process), panels.lags(found, process))
    for process, one in metrics.get("effects", {}).items():
        yield Part(f"What makes a user {process} a source?", answers.effects(one), panels.effects(found, process))
    if "forecast" in metrics:
        yield Part("What comes next?", answers.forecast(found), panels.forecasts(found))
    if "backtest" in metrics:
        yield Part("Did forecasts come true?", answers.backtest(found), panels.backtests(found))
    if metrics.keys() & {*TASKS, "dyglib"}:
        yield Part("How well does it predict?", answers.prediction(found), panels.scores(found))
    if isinstance(found, ReportData):
        yield Part("Which sources draw the most?", answers.leaders(found), panels.busiest(found))
        yield Part("Does the model fit?", answers.timing(found), panels.residuals(found))
    yield Part("What did the data lack?", answers.lacks(found))


def details(found: RunData, neural: bool) -> Iterator[Part]:
    if found.asks_about_influence and not isinstance(found, ReportData):
        split = (panels.breakdowns(one, process) for process, one in found.influence.processes().items())
        yield Part("Influence, broken down", [], chain(*split))
    if isinstance(found, ReportData):
        caution = "This describes the fit. It counts fame and news as exposure, so it is not what exposure caused."
        causes = {term.name: cause_of(term) for term in found.model.terms}
        shares = found.shares.drop_nulls("share").sort("process", "share", descending=[False, True])
        table = shares.select(
            kind="process", put_down_to=pl.col("term").replace(causes), events="events", share="share"
        )
        lines = [caution, *answers.division(found), *answers.stability(found)]
        yield Part("Inside the model", lines, panels.inner_workings(found), table)
        yield Part("The model's own version of the trace", [], panels.simulated(found))
    yield Part("How the fit went", [], panels.training(found, neural))
    for title, name in (
        ("All scores", "scores"),
        ("The backtest's means", "backtest_summary"),
        ("All effects", "effects"),
    ):
        if (whole := found.table(name)) is not None:
            yield Part(title, [], table=_in_plain_words(whole))


def _in_plain_words(table: pl.DataFrame) -> pl.DataFrame:
    effects: list[str] = table["effect"].to_list() if "effect" in table.columns else []
    names = {"method": METHODS, "task": TASKS, "effect": {name: effect_name(name) for name in effects}}
    plain = table.with_columns(
        pl.col(column).replace(words) for column, words in names.items() if column in table.columns
    )
    return plain.with_columns(pl.col("^measure$").str.replace_all("_", " "))
