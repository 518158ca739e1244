"""Whether a model can explain every retweet, and every kind of event."""

import torch

from coevolve_torch.fitting.shards.pooling import Traces, event_counts
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.shards.workers import total
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import is_background
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.interface import EventModel
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.messages import Message, Setting
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace

_ADDED = "Added a background retweet rate"
_IN_TABLES = "The table of parameters calls it rho."


def settle_background(model: Model, shards: Shards, background: bool | str) -> list[str]:
    """Keep the paper's background rate only if some retweet needs it, and refuse to go without one that is needed.

    Returns the notes that say so.
    """
    terms = model.terms_of("retweet")
    exciting = [term for term in terms if not is_background(term)]
    optional = model.name == "paper" and background == "auto" and "rho" in model.tables
    stays_anyway = len(exciting) < len(terms) and not optional
    if not exciting or stays_anyway:
        return []
    unexplained = _unexplained_retweets(model, shards, exciting)
    if unexplained:
        retweets = event_counts(shards.traces)["retweet"]
        cause = f"{unexplained:,} of {retweets:,} retweets have no earlier exposure"
        if optional:
            return [f"{_ADDED}: {cause}, which the paper's model cannot explain. {_IN_TABLES}"]
        raise CoevolveError(
            f"{cause}, so their likelihood is 0 without a background rate. Set ",
            Setting("model.background", "auto"),
            ", or give the links that they came by in ",
            Setting("data.edges"),
            ".",
        )
    if not optional:
        return []
    if any(map(_goes_on_after_a_gap, shards.traces)):
        return [f"{_ADDED}, as retweets after a gap may answer posts that it hid. {_IN_TABLES}"]
    model.terms = tuple(term for term in model.terms if term.name != "rho")
    del model.tables["rho"]
    return []


def _unexplained_retweets(model: Model, shards: Shards, terms: list[Term]) -> int:
    """How many, on all workers, none of these terms reaches."""
    count = 0
    for plan in shards.plans():
        plan.prepare(model.terms_of("retweet"))
        explained = torch.zeros(plan.count("retweet"), dtype=torch.bool, device=plan.device)
        for term in terms:
            explained.index_fill_(0, plan.rows_reached(term).long(), True)
        count += int((~explained).sum())
    return int(total(torch.tensor([count], device=model.device)))


def _goes_on_after_a_gap(trace: Trace) -> bool:
    gaps = trace.gap_bounds
    return len(gaps) > 0 and gaps[0, 1] < trace.bounds[1]


def unscored_kinds(model: EventModel, traces: Traces) -> list[str]:
    """A note for each optional kind of event that the traces have and the model leaves out."""
    counts = event_counts(traces)
    return [
        Message(
            f"{counts[kind]:,} {kind}s take effect but are not scored; ",
            Setting(f"model.{kind}", True),
            " models them.",
        )
        for kind in KINDS[3:]
        if counts[kind] and kind not in model.processes
    ]
