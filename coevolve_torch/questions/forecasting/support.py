"""Whether the data bears out what a scenario rests on: that exposure causes as much as the model says."""

from typing import NamedTuple

import numpy as np
import polars as pl
import torch

from coevolve_torch.models.interface import EventModel
from coevolve_torch.questions.diagnostics.overview import affordable_head
from coevolve_torch.questions.diagnostics.shares import is_seen
from coevolve_torch.questions.influence.influence import influence
from coevolve_torch.questions.influence.result import INTERVAL_LEVEL, percent
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.errors import warn
from coevolve_torch.trace.trace import Trace

_HEAD_SCALE = 10  # a share takes one pass over the events, so it can afford more of them than a report's checks
_SCHEMA = {
    "process": pl.String,
    "model_share": pl.Float64,
    "caused_share": pl.Float64,
    "caused_low": pl.Float64,
    "caused_high": pl.Float64,
    "supported": pl.Boolean,
}


class _Support(NamedTuple):
    """A row of the table. `supported` is None where the trace cannot tell."""

    process: str
    model_share: float
    caused_share: float
    caused_low: float
    caused_high: float
    supported: bool | None


def scenario_support(model: EventModel, trace: Trace) -> tuple[pl.DataFrame, list[str]]:
    """A row and a note for follows, and for retweets. It warns of each that the data does not support."""
    plan = model.plan(affordable_head(trace, _HEAD_SCALE))
    rows = []
    for process, caused in influence(trace, by=[]).processes().items():
        share = _relayed_share(model, plan, process)
        if share:
            supported = None if caused.verdict == "cannot tell" else share <= caused.high
            rows.append(_Support(process, share, caused.share, caused.low, caused.high, supported))
    notes = [_sentence(row) if row.supported else warn(_sentence(row)) for row in rows]
    return pl.DataFrame([tuple(row) for row in rows], _SCHEMA, orient="row"), notes


@torch.no_grad()
def _relayed_share(model: EventModel, plan: Plan, process: str) -> float:
    """The model's share of exposure, where that is what `influence` measures: not a source's posts to her followers."""
    pairs = plan.queries(process)
    seen = [term.name for term in model.terms_of(process) if is_seen(term, model)]
    if not seen or not len(pairs.user):
        return 0.0
    parts = model.scaled_rates(plan, process, pairs)[0]
    total = torch.stack(list(parts.values())).sum(0)
    share = (sum(parts[name] for name in seen) / total).nan_to_num(0)
    is_unlinked = on_host(plan.history.at_risk("follow", pairs))
    return float(np.mean(share.cpu().numpy() * is_unlinked))


def _sentence(row: _Support) -> str:
    events = f"{row.process}s"
    claim = f"model puts {percent(row.model_share)} of {events} down to what followees passed on"
    if row.supported is None:
        return (
            f"Do not rely on the scenario's effect on {events}: the {claim}, and the trace cannot tell whether "
            "exposure causes any."
        )
    interval = f"{INTERVAL_LEVEL:.0%} interval {percent(row.caused_low)} to {percent(row.caused_high)}"
    evidence = f"the test of influence finds {percent(row.caused_share)} ({interval})"
    if row.supported:
        return f"The {claim}, and {evidence}."
    return (
        f"The scenario leans on more than the data supports, so its effect on {events} is probably overstated: the "
        f"{claim}, but {evidence}."
    )
