"""A look at a trace before fitting."""

from typing import Any

import numpy as np

from coevolve_torch.signals.audiences.followers import Followers
from coevolve_torch.signals.streams import Index
from coevolve_torch.support.arrays import run_starts
from coevolve_torch.trace.kinds import RETWEET, TWEET
from coevolve_torch.trace.trace import Trace

_MAX_RETWEETS = 200_000
_MAX_EVENTS, _MAX_WORK = 60_000, 5e6


def overview(trace: Trace) -> dict[str, Any]:
    retweets = trace.events_of(RETWEET)
    step = len(retweets) // _MAX_RETWEETS + 1
    event = retweets[::step]
    exposed = Followers().join(
        Index(trace), (TWEET, RETWEET), trace.user[event], trace.source[event], trace.ordinal[event]
    )
    return {
        "users": len(trace.ids),
        "initial_links": len(trace.edges),
        "links": len(trace.links_after(len(trace))[0]),
        "start": trace.start,
        "end": trace.end,
        "time_unit": float(trace.unit),
        "history": trace.history,
        "ties": int((trace.ordinal != np.arange(len(trace))).sum()),
        "unexposed_share": 1 - int(run_starts(exposed.query).sum()) / len(event) if len(event) else None,
        "unexposed_sampled": step > 1,
        "counts": dict(trace.counts),
        "remarks": trace.remarks(),
    }


def affordable_head(trace: Trace, scale: float = 1.0) -> Trace:
    """The trace, or its first events if it is long or dense."""
    degree = np.diff(trace.spells.offsets)[trace.user[trace.history :]]
    work = np.cumsum(np.where(trace.kind[trace.history :] > 0, degree, 0))
    events = trace.history + min(int(_MAX_EVENTS * scale), int(np.searchsorted(work, _MAX_WORK * scale)) + 1)
    return trace if events >= len(trace) else trace.window(end=trace.stamps.exact(events - 1))
