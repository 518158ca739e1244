"""Splitting a trace in time, and scoring the part that a fit has not seen."""

from typing import Any

import numpy as np
import torch

from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.models.interface import EventModel
from coevolve_torch.support.budget import budget
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.kinds import FOLLOW, RETWEET
from coevolve_torch.trace.trace import Trace


def split_trace(trace: Trace, split: float) -> tuple[Trace, Trace]:
    """Cut at the time of the retweet or follow that is this far through them. The test part keeps its history."""
    check_number("split", split)
    event = trace.events_of(RETWEET, FOLLOW)
    cut = trace.stamps.exact(event[int(split * len(event))]) if split < 1 and len(event) else trace.span[0]
    if cut <= trace.span[0]:
        raise CoevolveError(
            f"Cannot split {len(event):,} retweets and follows at {split}: that leaves no time to train on or nothing "
            "to test. Give a longer trace, and a split between 0 and 1."
        )
    return trace.before(cut), trace.window(start=cut)


@torch.no_grad()
def held_out_likelihood(model: EventModel, test: Trace) -> dict[str, Any]:
    """As entries of a run's metrics. Within a budget of memory, it takes a few sources at a time."""
    shards = Shards(model, test, budget(), alone=True)
    parts = dict.fromkeys(model.processes, 0.0)
    impossible_events = 0
    variance = 0.0
    with Progress("Scoring", len(shards) * len(parts)) as progress:
        for plan in shards.plans():
            for process in parts:
                value, impossible = model.process_likelihood(plan, process)
                parts[process] += -np.inf if impossible else float(value)
                impossible_events += int(impossible)
                variance += model.sampling_variance(plan, process)
                plan.forget(process)
                progress.advance()
    return {
        "test_log_likelihood": sum(parts.values()),
        "test_log_likelihood_parts": parts,
        "impossible_test_events": impossible_events,
        "test_log_likelihood_se": variance**0.5,
    }


def post_likelihood(model: EventModel, trace: Trace) -> float | None:
    """Of which post each retweet passes on, if the model and the trace both have posts."""
    if model.post_choice is None or trace.post is None:
        return None
    return float(model.log_likelihood(trace, "post"))
