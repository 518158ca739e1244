"""The link prediction protocol of Poursafaei et al. (2022) and DyGLib: each test row against one negative."""

from fractions import Fraction
from typing import Any

import numpy as np
import scipy.stats
import torch

from coevolve_torch.models.interface import EventModel
from coevolve_torch.signals.queries import Queries
from coevolve_torch.support.arrays import Array, pair_key, position_in, split_key
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import RETWEET, TWEET
from coevolve_torch.trace.trace import Trace

SAMPLERS = ("random", "historical")
MEASURES = ("average_precision", "auc")
_QUANTILES = (0.7, 0.85)  # the protocol's cuts
_BATCH = 200  # rows, as in DyGLib
_SPARES = 20  # random pairs for each row, in case too few have been seen


class Protocol:
    """The rows are the retweets, with the tweets if all of those were read from messages to oneself.

    `cuts` are the times after which validation and testing start, and `tested` is the first test row.
    """

    def __init__(self, trace: Trace) -> None:
        tweets_are_messages = 0 < trace.event_counts()["tweet"] <= trace.counts.get("self_retweets", 0)
        self.trace = trace
        self.rows = trace.events_of(TWEET, RETWEET) if tweets_are_messages else trace.events_of(RETWEET)
        too_short = CoevolveError(
            f"The dyglib protocol cuts the {len(self.rows):,} retweets at 70% and 85%, which leaves no time to train "
            "on or nothing to test. Give a longer trace."
        )
        if not len(self.rows):
            raise too_short
        last_trained, last_validated = (self.rows[int(share * (len(self.rows) - 1))] for share in _QUANTILES)
        self.cuts: list[Fraction] = [trace.stamps.exact(last_trained), trace.stamps.exact(last_validated)]
        self.tested = int(np.searchsorted(trace.ordinal[self.rows], trace.ordinal[last_validated], "right"))
        if self.tested == len(self.rows) or self.cuts[0] <= trace.span[0]:
            raise too_short
        self.keys = pair_key(trace.user[self.rows], trace.source[self.rows])
        self.pairs, self.first_row = np.unique(self.keys, return_index=True)

    def metrics(self, model: EventModel, seed: int, baselines: bool) -> dict[str, Any]:
        random = np.random.default_rng(seed)
        event = self.rows[self.tested :]
        users, targets = (np.unique(end) for end in split_key(self.keys))
        with_any_target = pair_key(self.trace.user[event], random.choice(targets, len(event)))
        keys = np.stack([self.keys[self.tested :], with_any_target, self._historical(users, targets, random)])
        time = np.tile(self.trace.time[event], len(keys))
        ordinal = np.tile(self.trace.ordinal[event], len(keys))
        scores = {"coevolve": _scores(model, self.trace, (*split_key(keys.ravel()), time, ordinal)).reshape(keys.shape)}
        if baselines:
            scores["edgebank"] = self._seen_before_the_batch(keys)
        return {
            sampler: {method: _means(found[0], found[at]) for method, found in scores.items()}
            for at, sampler in enumerate(SAMPLERS, 1)
        }

    def _seen_before_the_batch(self, keys: Array) -> Array:
        batch_start = self.tested + np.arange(keys.shape[1]) // _BATCH * _BATCH
        place = position_in(self.pairs, keys)
        return ((place >= 0) & (self.first_row[place] < batch_start)).astype(np.float64)

    def _historical(self, users: Array, targets: Array, random: np.random.Generator) -> Array:
        """Distinct pairs that were seen by a batch's start and not during it; random ones make up any shortfall."""
        ordinal = self.trace.ordinal[self.rows]
        order = np.argsort(self.first_row)
        seen = self.pairs[order]
        seen_since = ordinal[self.first_row[order]]
        drawn = []
        for start in range(self.tested, len(self.rows), _BATCH):
            batch = ordinal[start : start + _BATCH]
            meanwhile = slice(np.searchsorted(ordinal, batch[0]), np.searchsorted(ordinal, batch[-1], "right"))
            during = np.unique(self.keys[meanwhile])
            known = int(np.searchsorted(seen_since, batch[0], "right"))
            some = seen[random.choice(known, min(known, len(batch) + len(during)), replace=False)]
            spare = pair_key(random.choice(users, _SPARES * len(batch)), random.choice(targets, _SPARES * len(batch)))
            pool = np.concatenate([some, spare])
            drawn.append(np.concatenate([pool[position_in(during, pool) < 0], spare])[: len(batch)])
        return np.concatenate(drawn)


@torch.no_grad()
def _scores(model: EventModel, trace: Trace, columns: tuple[Array, ...]) -> Array:
    pairs = Queries(*(on_device(column, model.device) for column in columns))
    return on_host(model.link_scores(model.plan(trace), pairs))


def _means(positive: Array, negative: Array) -> dict[str, float]:
    batches = [slice(start, start + _BATCH) for start in range(0, len(positive), _BATCH)]
    means = np.mean([batch_measures(positive[batch], negative[batch]) for batch in batches], 0)
    return dict(zip(MEASURES, means.tolist(), strict=True))


def batch_measures(positive: Array, negative: Array) -> tuple[float, float]:
    """Average precision, in which tied scores share one threshold; and the area under the ROC curve."""
    true_above = len(positive) - np.searchsorted(np.sort(positive), positive)
    false_above = len(negative) - np.searchsorted(np.sort(negative), positive)
    ranks = scipy.stats.rankdata(np.concatenate([positive, negative]))[: len(positive)]
    area = (ranks.mean() - (len(positive) + 1) / 2) / len(negative)
    return float(np.mean(true_above / (true_above + false_above))), float(area)
