"""A look at a trace before fitting."""

from typing import Any

import numpy as np

from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import pairs_of
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.trace.kinds import RETWEET, TWEET
from coevolve_torch.trace.trace import Trace

_MAX_RETWEETS = 200_000  # beyond it they are sampled: a share needs no more, and the join is the overview's main cost
_MAX_EVENTS = 60_000  # in an affordable head: more give sharper checks, and a slower report
_MAX_WORK = 5e6  # followees summed over its events, which is what a dense graph costs


def overview(trace: Trace) -> dict[str, Any]:
    """Its size, window and ties, and the share of retweets that follow no exposure."""
    retweets = trace.events_of(RETWEET)
    step = len(retweets) // _MAX_RETWEETS + 1
    return {
        "users": len(trace.ids),
        "initial_links": len(trace.edges),
        "links": len(trace.links_after(len(trace))[0]),
        "start": trace.start,
        "end": trace.end,
        "time_unit": float(trace.unit),
        "history": trace.history,
        "ties": int((trace.ordinal != np.arange(len(trace))).sum()),
        "unexposed_share": _unexposed_share(trace, retweets[::step]),
        "unexposed_sampled": step > 1,
        "counts": dict(trace.counts),
        "remarks": trace.remarks(),
    }


def _unexposed_share(trace: Trace, retweets: Array) -> float | None:
    """Of these retweets, the share whose user had seen no post of the source."""
    if not len(retweets):
        return None
    history = History(trace)
    seen = history.heard("followers", (TWEET, RETWEET), pairs_of(history.columns, on_device(retweets, history.device)))
    return 1 - int(seen.count_nonzero()) / len(retweets)


def affordable_head(trace: Trace, scale: float = 1.0) -> Trace:
    """The trace, or its first events if it is long or dense. `scale` multiplies what can be afforded."""
    window = slice(trace.history, None)
    followees = np.diff(trace.spells.offsets)[trace.user[window]]
    work = np.cumsum(np.where(trace.kind[window] != TWEET, followees, 0))
    within_work = int(np.searchsorted(work, _MAX_WORK * scale)) + 1
    events = trace.history + min(int(_MAX_EVENTS * scale), within_work)
    if events >= len(trace):
        return trace
    return trace.window(end=trace.stamps.exact(events - 1))
