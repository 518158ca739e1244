"""What the neural model learns from: events, each with the features of its rivals, and the loss on them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from coevolve_torch.models.multiplicative.features import Features
from coevolve_torch.models.multiplicative.history import History
from coevolve_torch.models.multiplicative.neural import OUTPUTS, PAIRS_AT_ONCE
from coevolve_torch.models.multiplicative.risk_sets import pool_of, sampled_sets
from coevolve_torch.signals.rows import Queries
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.trace.kinds import RETWEET, TWEET

# A row holds the event's pair, then pairs with another source, with another user, and that have met before.
_SOURCES, _USERS, _MET = 12, 6, 3
WIDTH = 1 + _SOURCES + _USERS + _MET
_MET_WEIGHT, _DECOY_WEIGHT = 0.3, 4.0  # against random sources; and of the decoys' loss against the choices'


class Examples(NamedTuple):
    """`features` are (events, WIDTH, features), in half precision. `offset` is as in `RiskSets`, for each choice."""

    features: Tensor
    source_offset: Tensor
    user_offset: Tensor

    def take(self, rows: Tensor | slice) -> "Examples":
        return Examples(*(part[rows] for part in self))


def draw_examples(plan: Features, process: str, event: Array, random: np.random.Generator) -> Examples:
    history, event, step = plan.history, np.sort(event), PAIRS_AT_ONCE // WIDTH
    features = torch.empty(len(event), WIDTH, len(plan.names), dtype=torch.float16, device=history.device)
    sources, users = (
        sampled_sets(history, process, event, n, random, end) for end, n in (("source", _SOURCES), ("user", _USERS))
    )
    met = _met_before(history, event, random)
    ends = [
        np.hstack([a.reshape(len(event), -1), b.reshape(len(event), -1)[:, 1:], column[met]])
        for a, b, column in zip(
            sources.pairs[:2], users.pairs[:2], (history.trace.user, history.trace.source), strict=True
        )
    ]
    for start in range(0, len(event), step):
        rows = slice(start, start + step)
        when = (column[event[rows]].repeat(WIDTH) for column in (history.trace.time, history.trace.ordinal))
        features[rows] = plan.block(Queries(*(end[rows].ravel() for end in ends), *when)).view(-1, *features.shape[1:])
    uniform = np.log(len(pool_of(history, process, "source")))  # so that exp(offset) weighs a draw as a uniform one
    offsets = (sources.offset - uniform, users.offset)
    return Examples(features, *(on_device(one.clip(min=-1e4).astype(np.float32), history.device) for one in offsets))


def _met_before(history: History, event: Array, random: np.random.Generator) -> Array:
    """The first posts of pairs, drawn from those before each event."""

    def firsts() -> Array:
        streams = history.index.streams((TWEET, RETWEET), "pair")
        return np.append(np.sort(streams.event[streams.offsets[:-1]]), len(history.trace) - 1)

    first = history.once("first posts", firsts)
    earlier = np.searchsorted(first[:-1], history.trace.ordinal[event])
    return first[(random.random((len(event), _MET)) * earlier[:, None]).astype(np.int64)]


def losses(outputs: Tensor, examples: Examples, process: str) -> Tensor:
    """Summed over events: minus the log chance of the true source and the true user, and the loss against decoys."""
    scores, split = outputs[:, :, OUTPUTS.index(process)], 1 + _SOURCES
    of_users = torch.cat([scores[:, :1], scores[:, split:-_MET]], 1)
    choices = ((scores[:, :split], examples.source_offset), (of_users, examples.user_offset))
    chosen = -sum((score + offset).log_softmax(1)[:, 0].sum() for score, offset in choices)
    odds = outputs[:, :, OUTPUTS.index("decoys")]
    random = (softplus(odds[:, 1:split]) * examples.source_offset[:, 1:].exp()).mean(1)
    decoys = softplus(-odds[:, 0]) + random + _MET_WEIGHT * softplus(odds[:, -_MET:]).mean(1)
    return torch.stack([torch.as_tensor(chosen), decoys.sum() * _DECOY_WEIGHT * (process == "retweet")])
