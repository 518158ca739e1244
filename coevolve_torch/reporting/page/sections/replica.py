"""The trace beside a simulation of it by the model."""

from functools import partial

import numpy as np

from coevolve_torch.reporting.names import counted, in_a_row
from coevolve_torch.reporting.page.data import ReportData
from coevolve_torch.reporting.page.parts import Panel, Part
from coevolve_torch.reporting.plots import structure as plots
from coevolve_torch.trace.trace import Trace

_PLACES = {"observed": "in the trace", "simulated": "in the simulation"}
_CASCADE = "A cascade is a post with its retweets, their retweets, and so on."
_PARENTS = "Where the trace does not say which post a retweet passed on, that is drawn at random from the model."


def comparison(run: ReportData) -> Part:
    lines = []
    if len(run.traces) > 1:
        lines.append("The model simulated the same users over the same time. If it is good, the two look alike.")
        if run.model.fitted:
            lines.append("The simulation was kept to the trace's overall pace.")
        if run.traces["simulated"].stop_reason == "max_events":
            lines.append("The simulation reached its limit of events, and stopped early.")
    panels = [_together(run), _followers(run), _cascade_sizes(run), _cascade_depths(run)]
    return Part("The model's own version of the trace", lines, panels)


def _compared(values: dict[str, str]) -> str:
    return in_a_row([f"{value} {_PLACES[name]}" for name, value in values.items()])


def _together(run: ReportData) -> Panel:
    correlations = {name: f"{_correlation(trace):.2f}" for name, trace in run.traces.items()}
    finding = f"Over time, the busiest sources' retweets and follows have a correlation of {_compared(correlations)}."
    key = "A peak near 0 means that the two come together, and not that either causes the other."
    return Panel("Retweets and follows together", finding, key, partial(plots.cross_covariance, run.traces))


def _correlation(trace: Trace) -> float:
    if not trace.duration:
        return 0.0
    retweets, follows = plots.busiest_rates(trace)
    retweets = retweets - retweets.mean(1, keepdims=True)
    follows = follows - follows.mean(1, keepdims=True)
    spread = np.sqrt((retweets**2).sum() * (follows**2).sum())
    return float((retweets * follows).sum() / (spread or 1))


def _followers(run: ReportData) -> Panel:
    most = {name: counted(_most_followers(trace), "follower") for name, trace in run.traces.items()}
    finding = f"The most followed user has {_compared(most)}."
    return Panel("Followers", finding, "Followers are counted at the end.", partial(plots.degrees, run.traces))


def _most_followers(trace: Trace) -> int:
    sources = trace.links_after(len(trace))[1]
    return int(np.bincount(sources).max(initial=0))


def _cascade_sizes(run: ReportData) -> Panel:
    finding = f"The largest cascade has {_largest(run, 'size', 'post')}."
    key = f"{_CASCADE} {_PARENTS}"
    return Panel("Cascade size", finding, key, partial(plots.cascades, run.cascades, "size"))


def _cascade_depths(run: ReportData) -> Panel:
    finding = f"The deepest cascade has {_largest(run, 'depth', 'generation')}."
    key = "A post's retweets are one generation, and their retweets are the next."
    return Panel("Cascade depth", finding, key, partial(plots.cascades, run.cascades, "depth"))


def _largest(run: ReportData, measure: str, noun: str) -> str:
    largest = {name: table[measure].to_numpy().max(initial=0) for name, table in run.cascades.items()}
    return _compared({name: counted(value, noun) for name, value in largest.items()})
