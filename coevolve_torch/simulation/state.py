"""What the event loop reads and changes, besides the graph and the heap."""

from typing import NamedTuple

import numpy as np

from coevolve_torch.support.arrays import Array

STATE = np.dtype(
    [
        ("now", "f8"),  # the time of the latest new event
        ("begin", "f8"),
        ("end", "f8"),
        ("credit", "f8"),  # a unit exponential that chains use up in turn, so that one without offspring needs no draw
        ("events", "i8"),  # how many are written
        ("chains", "i8"),  # how many are on the heap
        ("cue", "i8"),  # the next one in the script
        ("arrivals", "i8"),  # how many newcomers have joined
        ("rejections", "i8"),  # void candidates in a row
        ("churn", "i8"),  # whether links can end, or users be absent; if not, those checks are skipped
        ("max_links", "i8"),
    ]
)
WAITING, PRESENT, GONE = range(3)


class People(NamedTuple):
    """`status` (users,) is WAITING, PRESENT or GONE. `newcomers` are those who may join, in order.

    `activity` (users, channels) is the decayed count for idleness, as of each user's `posted`. `items` flags who is
    one, and is empty unless there are two modes.
    """

    status: Array
    joined: Array
    posted: Array
    activity: Array
    newcomers: Array
    items: Array
