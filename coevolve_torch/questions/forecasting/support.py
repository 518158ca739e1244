"""Whether the data bears out what a scenario rests on: that exposure causes as much as the model says."""

import numpy as np
import polars as pl
import torch

from coevolve_torch.models.additive.model import Model
from coevolve_torch.questions.diagnostics.overview import affordable_head
from coevolve_torch.questions.diagnostics.shares import is_seen
from coevolve_torch.questions.influence.influence import influence
from coevolve_torch.questions.influence.result import percent
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.risk import at_risk
from coevolve_torch.trace.trace import Trace

_SCHEMA = {
    "process": pl.String,
    "model_share": pl.Float64,
    "caused_share": pl.Float64,
    "caused_low": pl.Float64,
    "caused_high": pl.Float64,
    "supported": pl.Boolean,
}


@torch.no_grad()
def _relayed_share(model: Model, plan: Plan, process: str) -> float:
    """The model's share of exposure, where that is what `influence` measures: not a source's posts to her followers."""
    pairs, seen = plan.queries(process), [term.name for term in model.terms_of(process) if is_seen(term)]
    if not (seen and len(pairs.user)):
        return 0.0
    parts = model.scaled_rates(plan, process, pairs)[0]
    share = (sum(parts[name] for name in seen) / torch.stack(list(parts.values())).sum(0)).nan_to_num(0)
    return float(np.mean(share.cpu().numpy() * at_risk(plan.trace, "follow", *pairs)))


def scenario_support(model: Model, trace: Trace) -> tuple[pl.DataFrame, list[str]]:
    """A row and a sentence for follows, and for retweets. `supported` is null where the trace cannot tell."""
    plan, rows, notes = model.plan(affordable_head(trace, 10)), [], []
    for process, found in influence(trace, by=[]).processes().items():
        if not (share := _relayed_share(model, plan, process)):
            continue
        supported = None if found.verdict == "cannot tell" else share <= found.high
        rows.append((process, share, found.share, found.low, found.high, supported))
        claim = f"model puts {percent(share)} of {process}s down to what followees passed on"
        evidence = f"influence finds {percent(found.share)} ({percent(found.low)} to {percent(found.high)})"
        if supported is None:
            notes.append(f"Warning: the {claim}, and the trace cannot tell whether exposure causes any.")
        elif supported:
            notes.append(f"The {claim}, and {evidence}.")
        else:
            notes.append(
                f"Warning: the {claim}, but {evidence}. The scenario leans on more than the data supports, so its "
                f"effect on {process}s is probably overstated."
            )
    return pl.DataFrame(rows, _SCHEMA, orient="row"), notes
