"""A look at a trace before fitting."""

from typing import Any

import numpy as np

from coevolve_torch.data.export import links_after
from coevolve_torch.data.kinds import RETWEET
from coevolve_torch.data.trace import Trace
from coevolve_torch.likelihood.hearing import heard
from coevolve_torch.likelihood.streams import Index
from coevolve_torch.model.terms import Term
from coevolve_torch.support.arrays import run_starts

_MAX_RETWEETS = 200_000


def overview(trace: Trace) -> dict[str, Any]:
    retweets = trace.history + np.flatnonzero(trace.kind[trace.history :] == RETWEET)
    step = len(retweets) // _MAX_RETWEETS + 1
    event = retweets[::step]
    exposed = heard(
        Index(trace), Term("beta", "retweet", "exposure"), trace.user[event], trace.source[event], trace.rank[event]
    )
    return {
        "users": len(trace.ids),
        "initial_links": len(trace.edges),
        "links": len(links_after(trace, len(trace))[0]),
        "start": trace.start,
        "end": trace.end,
        "time_unit": float(trace.unit),
        "history": trace.history,
        "ties": int((trace.rank != np.arange(len(trace))).sum()),
        "unexposed_share": 1 - int(run_starts(exposed.query).sum()) / len(event) if len(event) else None,
        "unexposed_sampled": step > 1,
        "counts": dict(trace.counts),
        "remarks": trace.remarks(),
    }
