"""What the neural model learns from: events, each with the features of its rivals, and the loss on them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from coevolve_torch.models.multiplicative.features import Features
from coevolve_torch.models.multiplicative.ranker import OUTPUTS, PAIRS_AT_ONCE
from coevolve_torch.models.multiplicative.risk_sets import pool_of, sampled_sets
from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries, pairs_of
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.indexing import search, sort, take
from coevolve_torch.trace.kinds import RETWEET, TWEET

# A row holds the event's pair, then so many pairs with another source, with another user, and that have met before.
_SOURCES = 12
_USERS = 6
_MET = 3
WIDTH = 1 + _SOURCES + _USERS + _MET
_MET_WEIGHT = 0.3  # of decoys that have met before, against those with a random source
_DECOY_WEIGHT = 4.0  # of the decoys' loss, against that of the choices
_LOWEST_OFFSET = -1e4  # stands for -inf, whose gradient would be NaN


class Examples(NamedTuple):
    """`features` are (events, WIDTH, features), in half precision. `offset` is as in `RiskSets`, for each choice."""

    features: Tensor
    source_offset: Tensor
    user_offset: Tensor

    def take(self, rows: Tensor | slice) -> "Examples":
        return Examples(*(part[rows] for part in self))


def draw_examples(features: Features, process: str, rows: Array, random: np.random.Generator) -> Examples:
    """For these rows of the features' history."""
    history = features.history
    event = on_device(np.sort(rows), history.device)
    sources = sampled_sets(history, process, event, _SOURCES, random, "source")
    users = sampled_sets(history, process, event, _USERS, random, "user")
    met = pairs_of(history.columns, _met_before(history, event, random))

    def ends(name: str) -> Tensor:
        with_other_sources = sources.pairs.end(name).view(len(event), -1)
        with_other_users = users.pairs.end(name).view(len(event), -1)[:, 1:]
        return torch.cat([with_other_sources, with_other_users, met.end(name).view(len(event), -1)], 1).flatten()

    own = pairs_of(history.columns, event)
    pairs = Queries(
        ends("user"), ends("source"), own.time.repeat_interleave(WIDTH), own.ordinal.repeat_interleave(WIDTH)
    )
    block = torch.empty(len(pairs.user), len(features.names), dtype=torch.float16, device=history.device)
    step = PAIRS_AT_ONCE // WIDTH * WIDTH
    for start in range(0, len(block), step):
        block[start : start + step] = features.block(pairs.take(slice(start, start + step)))
    uniform = math.log(len(pool_of(history, process, "source")))  # so that exp(offset) weighs a draw as a uniform one
    source_offset = (sources.offset - uniform).clamp(min=_LOWEST_OFFSET).float()
    return Examples(block.view(len(event), WIDTH, -1), source_offset, users.offset.clamp(min=_LOWEST_OFFSET).float())


def _met_before(history: History, event: Tensor, random: np.random.Generator) -> Tensor:
    """The first posts of pairs, drawn from those before each event; shape (events × _MET,)."""

    def first_posts() -> Tensor:
        streams = history.index.streams((TWEET, RETWEET), "pair")
        rows = sort(take(streams.event, streams.offsets[:-1]))
        return torch.nn.functional.pad(rows, (0, 1), value=len(history.trace) - 1)

    first = history.once("first posts", first_posts)
    earlier = search(first[:-1], take(history.columns.ordinal, event))
    places = on_device(random.random((len(event), _MET)), history.device) * earlier[:, None]
    return take(first, places.long().flatten())


def losses(outputs: Tensor, examples: Examples, process: str) -> Tensor:
    """Summed over events: minus the log chance of the true source and the true user, and the loss against decoys."""
    scores = outputs[:, :, OUTPUTS.index(process)]
    first_user = 1 + _SOURCES
    of_sources = scores[:, :first_user] + examples.source_offset
    of_users = torch.cat([scores[:, :1], scores[:, first_user:-_MET]], 1) + examples.user_offset
    choices = -(of_sources.log_softmax(1)[:, 0].sum() + of_users.log_softmax(1)[:, 0].sum())

    odds = outputs[:, :, OUTPUTS.index("decoys")]
    random = (softplus(odds[:, 1:first_user]) * examples.source_offset[:, 1:].exp()).mean(1)
    decoys = softplus(-odds[:, 0]) + random + _MET_WEIGHT * softplus(odds[:, -_MET:]).mean(1)
    return torch.stack([choices, decoys.sum() * _DECOY_WEIGHT * (process == "retweet")])
