"""Whether the data bears out what a scenario rests on: that exposure causes as much as the model says."""

import polars as pl

from coevolve_torch.data.trace import Trace
from coevolve_torch.models.additive.model import Model
from coevolve_torch.questions.diagnostics.overview import affordable_head
from coevolve_torch.questions.diagnostics.shares import explain, is_seen
from coevolve_torch.questions.influence.influence import influence
from coevolve_torch.questions.influence.result import percent

_SCHEMA = {
    "process": pl.String,
    "model_share": pl.Float64,
    "caused_share": pl.Float64,
    "caused_low": pl.Float64,
    "caused_high": pl.Float64,
    "supported": pl.Boolean,
}


def scenario_support(model: Model, trace: Trace) -> tuple[pl.DataFrame, list[str]]:
    """A row and a sentence for follows, and for retweets. `supported` is null where the trace cannot tell."""
    shares = dict(explain(model, affordable_head(trace, 10)).terms.select("term", "share").iter_rows())
    rows, notes = [], []
    for process, found in influence(trace, by=[]).processes().items():
        if not (share := sum(shares[term.name] or 0.0 for term in model.terms_of(process) if is_seen(term))):
            continue
        supported = None if found.verdict == "cannot tell" else share <= found.high
        rows.append((process, share, found.share, found.low, found.high, supported))
        claim = f"model puts {percent(share)} of {process}s down to exposure"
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
