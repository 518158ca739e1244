"""The report's figures, each with a sentence on what it shows for this trace, and one on how to read it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from matplotlib.axes import Axes

from coevolve_torch.questions.diagnostics import covariance
from coevolve_torch.questions.diagnostics.shares import is_seen
from coevolve_torch.questions.influence.breakdowns import BY_SIZE, FIXED_GROUPINGS
from coevolve_torch.questions.influence.result import ProcessInfluence, p_text, percent
from coevolve_torch.reporting import figures
from coevolve_torch.reporting.names import METHODS, TASKS, effect_name
from coevolve_torch.reporting.page import answers
from coevolve_torch.reporting.page.data import ReportData, RunData
from coevolve_torch.reporting.plots import effects as relative_figures
from coevolve_torch.reporting.plots import influence as influence_figures
from coevolve_torch.reporting.plots.forecasting import backtest_table
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.trace import Trace


class Panel(NamedTuple):
    """`draw` takes `ax=`."""

    title: str
    finding: str
    key: str
    draw: Callable[..., Axes]


def lags(found: RunData, process: str) -> Iterator[Panel]:
    result = found.influence.processes()[process]
    if result.lags.height:
        before, after = (result.lags.filter(side=side).sort("lag") for side in ("before", "after"))
        at = int((before["low"] - after["high"]).fill_null(0).fill_nan(0).arg_max() or 0)
        finding = (
            f"{duration_text(found.trace, before['lag'][at])} before a {process}, her followees retweeted the source "
            f"{before['ratio'][at]:.1f} times as much as by chance; as long after it, {after['ratio'][at]:.1f} times."
        )
        key = "A common cause lifts both curves, and influence only the one before. Bands are 90% intervals."
        yield Panel(f"Before and after a {process}", finding, key, partial(figures.lags, result, found.trace))


def breakdowns(result: ProcessInfluence, process: str) -> Iterator[Panel]:
    if result.verdict != "found":
        return
    if result.voices.height:
        finding = f"One followee's retweet makes a {process} {result.voices['ratio'][0]:.1f} times as likely."
        key = "Voices are distinct followees who retweeted the source within two half-lives."
        yield Panel(f"Voices before a {process}", finding, key, partial(influence_figures.voices, result))
    columns = [name for name in result.groups["by"].unique(maintain_order=True) if name not in FIXED_GROUPINGS]
    for title, by in {"the source's size and by time": list(FIXED_GROUPINGS), **{c: [c] for c in columns[:6]}}.items():
        if (rows := result.groups.filter(pl.col("by").is_in(by)).drop_nulls("share").sort("share")).height:
            name, group = rows.row(-1)[:2]
            finding = f"It is highest, at {percent(rows['share'][-1])}, for {group}{' followers' * (name == BY_SIZE)}."
            key = "With 90% intervals. The dotted line is the share overall."
            draw = partial(influence_figures.groups, result, by)
            yield Panel(f"{process.capitalize()}s caused, by {title}", finding, key, draw)


def effects(found: RunData, process: str) -> Iterator[Panel]:
    if (table := found.table("effects")) is not None:
        rows = table.filter(process=process)
        top = rows.sort("ratio", nulls_last=False).row(-1, named=True)
        finding = f"The largest ratio is {top['ratio']:.3g}, for “{effect_name(top['effect'])}”."
        key = "Thick bars are 95% intervals, and thin ones allow for one user's events being alike."
        yield Panel(f"Whom a user {process}s", finding, key, partial(figures.effects, rows))


def backtests(found: RunData) -> Iterator[Panel]:
    if (table := found.table("backtest")) is not None:
        level, horizon = (found.metrics["backtest"][name] for name in ("level", "horizon"))
        for measure in table["measure"].unique(maintain_order=True):
            ours = table.filter(measure=measure, method="coevolve")
            held = ours.filter(pl.col("truth").is_between("low", "high")).height
            finding = f"{held} of {ours.height} intervals held the count that came."
            key = f"Each forecast knew only what came before it. Bars are {level:.0%} intervals."
            draw = partial(backtest_table, table, found.trace, horizon, measure)
            yield Panel(measure.replace("_", " ").capitalize(), finding, key, draw)


def forecasts(found: RunData) -> Iterator[Panel]:
    if (table := found.table("forecast")) is not None:
        for measure in ("new_followers", "retweets"):
            top, words = table.sort(f"{measure}_mean").row(-1, named=True), measure.replace("_", " ")
            finding = f"User {top['user']} can expect the most: {top[f'{measure}_mean']:,.1f}."
            yield Panel(
                f"Forecast of {words}", finding, "Bars are intervals.", partial(figures.forecasts, table, measure)
            )


def scores(found: RunData) -> Iterator[Panel]:
    for task, words in TASKS.items():
        if methods := {name: s["mrr"] for name, s in found.metrics.get(task, {}).items() if s["mrr"] is not None}:
            best = max(methods, key=lambda name: methods[name])
            finding = f"The highest score is {methods[best]:.2f}, for {METHODS.get(best, best)}."
            key = "The score is the mean of 1 / the true answer's rank, with a 95% interval."
            yield Panel(words.capitalize(), finding, key, partial(figures.scores, found.metrics, task))


def training(found: RunData, neural: bool) -> Iterator[Panel]:
    if (curve := found.table("curve")) is not None and (names := [c for c in curve.columns if c.endswith("_mrr")]):
        finding = f"With more training, the score goes from {curve[names[0]][0]:.2f} to {curve[names[0]][-1]:.2f}."
        yield Panel("Learning curve", finding, "The test events are the same.", partial(figures.learning_curve, curve))
    if (history := found.table("history")) is None or not history.height:
        return
    steps = f"{history['step'].max():,.0f}"  # type: ignore[str-bytes-safe]
    if neural:
        key = "How well it picks an event's source and user among rivals. Higher is better."
        yield Panel(
            "Training", f"It trained for {steps} epochs.", key, partial(relative_figures.training, history.rows())
        )
    else:
        finding = f"The fit {'converged' if found.metrics['converged'] else 'stopped early'}, within {steps} steps."
        key = "The gap is a bound on how far the fit is from the best one."
        yield Panel("Convergence", finding, key, partial(figures.convergence, history.rows()))


def residuals(found: ReportData) -> Iterator[Panel]:
    tests, finding = found.residuals.tests.drop_nulls("ks").sort("ks"), "There are too few events to check."
    if tests.height:
        worst = tests.row(-1, named=True)
        kind, chance = worst["process"].capitalize(), p_text(worst["p_value"])
        finding = f"{kind}s are furthest off, with a Kolmogorov-Smirnov distance of {worst['ks']:.3f} ({chance})."
    key = "Waits between events, counted in the events that the model expected. If it is right, all lie on the line."
    yield Panel("Waits between events", finding, key, partial(figures.qq, found.residuals))


def busiest(found: ReportData) -> Iterator[Panel]:
    leaders = found.leading_sources["source"].head(1).to_list()
    source = int((found.sample.positions(leaders) if leaders else covariance.busiest_sources(found.sample, 1))[0])
    name = found.sample.ids[source]
    retweets, follows = (len(covariance.spikes(found.sample, process, source)) for process in ("retweet", "follow"))
    finding = f"Source {name} drew {retweets:,} retweets and {follows:,} follows in all."
    key = "Ticks are events, and lines are the model's rates."
    yield Panel("The leading source", finding, key, partial(figures.intensities, found.model, found.sample, name))


@torch.no_grad()
def inner_workings(found: ReportData) -> Iterator[Panel]:
    model, plan = found.model, found.model.plan(found.trace)
    key = "How the effect of seeing one post fades. Fame and news are in it too."
    yield Panel("Fading", " ".join(answers.attention(found)), key, partial(figures.kernels, model, found.trace))
    for term in [term for term in model.terms if is_seen(term) and term.signal != "triadic" and term.side != "shared"][
        :3
    ]:
        signal, everyone = model.weighted(plan, term), np.arange(len(plan.trace.ids), dtype=np.int32)
        assert signal.decays is not None
        now = signal.slots.at(everyone, np.full(len(everyone), plan.trace.bounds[1]))
        values = 1000 * (signal.heights / signal.decays).sum(1).numpy()[now]
        finding = f"The median {term.side} has {np.median(values):,.3g}, and the highest {values.max():,.3g}."
        key = "These are the model's weights, and are uncertain for anyone with few events."
        draw = partial(figures.yields, plan.trace.ids, values, f"{term.process}s for each 1,000 posts seen")
        yield Panel(f"{term.process.capitalize()}s after seeing a post, by {term.side}", finding, key, draw)


def simulated(found: ReportData) -> Iterator[Panel]:
    traces = found.traces
    early = " The simulation stopped early." * (len(traces) > 1 and traces["simulated"].stop_reason == "max_events")
    paced = " The simulation is kept to the observed pace." * (found.model.fitted and len(traces) > 1)

    def compared(values: dict[str, str]) -> str:
        return " and ".join(f"{value} in the {name} events" for name, value in values.items())

    together = {name: f"{_correlation(trace):.2f}" for name, trace in traces.items()}
    finding = f"The busiest sources' retweets and follows have a correlation over time of {compared(together)}."
    key = f"A peak near 0 means that the two come together.{paced}"
    yield Panel("Retweets and follows together", finding, key, partial(figures.cross_covariance, traces))
    most = {name: f"{np.bincount(t.links_after(len(t))[1]).max(initial=0):,}" for name, t in traces.items()}
    finding = f"The most followers that anyone has is {compared(most)}."
    yield Panel("Followers", finding, f"Followers per user at the end.{early}", partial(figures.degrees, traces))
    for measure, words in (("size", "largest cascade's number of posts"), ("depth", "deepest cascade's generations")):
        top = {name: f"{table[measure].to_numpy().max(initial=0):,}" for name, table in found.cascades.items()}
        key = f"A cascade is a post with its retweets. Parents that the log lacks are drawn from the model.{early}"
        draw = partial(figures.cascades, found.cascades, measure)
        yield Panel(f"Cascade {measure}", f"The {words}: {compared(top)}.", key, draw)


def _correlation(trace: Trace) -> float:
    if not trace.duration:
        return 0.0
    rates = [
        covariance.binned_rates(trace, p, covariance.busiest_sources(trace, 20), 200) for p in ("retweet", "follow")
    ]
    one, other = (rate - rate.mean(1, keepdims=True) for rate in rates)
    return float((one * other).sum() / (np.sqrt((one**2).sum() * (other**2).sum()) or 1))
