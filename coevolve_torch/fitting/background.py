"""Whether a model can explain every retweet, and every kind of event."""

import torch

from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.shards.workers import total
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import is_background
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace


def settle_background(model: Model, shards: Shards, background: bool | str) -> list[str]:
    """Keep the paper's background rate only if some retweet needs it, and refuse to go without one that is needed."""
    terms = [term for term in model.terms_of("retweet") if not is_background(term)]
    optional = model.name == "paper" and background == "auto" and "rho" in model.tables
    if not terms or not (optional or len(terms) == len(model.terms_of("retweet"))):
        return []
    count = 0
    for plan in shards.plans():
        plan.prepare(model.terms_of("retweet"))
        explained = torch.zeros(plan.count("retweet"), dtype=torch.bool, device=plan.device)
        for term in terms:
            explained.index_fill_(0, plan.rows_reached(term).long(), True)
        count += int((~explained).sum())
    count = int(total(torch.tensor([count], device=model.device)))
    cause = f"{count:,} of {shards.trace.event_counts()['retweet']:,} retweets have no earlier exposure"
    if count and not optional:
        raise CoevolveError(
            f"{cause}, so their likelihood is 0 without a background rate. Set model.background=auto, or give the "
            "links that they came by in data.edges."
        )
    if count:
        return [f"Added a background retweet rate (rho): {cause}, which the paper's model cannot explain."]
    if optional and len(gaps := shards.trace.gap_bounds) and gaps[0, 1] < shards.trace.bounds[1]:
        return ["Added a background retweet rate (rho), as retweets after a gap may answer posts that it hid."]
    if optional:
        model.terms = tuple(term for term in model.terms if term.name != "rho")
        del model.tables["rho"]
    return []


def unscored_kinds(model: Model, trace: Trace) -> list[str]:
    counts = trace.event_counts()
    return [
        f"{counts[kind]:,} {kind}s take effect but are not scored; model.{kind}=true models them."
        for kind in KINDS[3:]
        if counts[kind] and kind not in model.processes
    ]
