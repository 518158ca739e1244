"""The link prediction protocol of Poursafaei et al. (2022) and DyGLib: each test row against one negative."""

from fractions import Fraction
from typing import Any

import numpy as np
import scipy.stats
import torch

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.multiplicative.neural import NeuralModel
from coevolve_torch.signals.rows import Queries
from coevolve_torch.support.arrays import Array, pair_key, position_in, split_key
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import RETWEET, TWEET
from coevolve_torch.trace.trace import Trace

SAMPLERS, MEASURES = ("random", "historical"), ("average_precision", "auc")
_QUANTILES, _BATCH = (0.7, 0.85), 200


class Protocol:
    """The rows are the retweets, with the tweets if all of those were read from messages to oneself."""

    def __init__(self, trace: Trace) -> None:
        to_herself = 0 < trace.event_counts()["tweet"] <= trace.counts.get("self_retweets", 0)
        self.trace, self.rows = trace, trace.events_of(*((TWEET, RETWEET) if to_herself else (RETWEET,)))
        last = [self.rows[int(share * (len(self.rows) - 1))] for share in _QUANTILES if len(self.rows)]
        self.cuts: list[Fraction] = [trace.stamps.exact(row) for row in last]
        self.tested = int(np.searchsorted(trace.ordinal[self.rows], trace.ordinal[last[1]], "right")) if last else 0
        if self.tested == len(self.rows) or self.cuts[0] <= trace.span[0]:
            raise CoevolveError(
                f"The dyglib protocol cuts the {len(self.rows):,} retweets at 70% and 85%, which leaves no time to "
                "train on or nothing to test. Give a longer trace."
            )
        self.keys = pair_key(trace.user[self.rows], trace.source[self.rows])
        self.pairs, self.first = np.unique(self.keys, return_index=True)

    def metrics(self, model: Model | NeuralModel, seed: int, baselines: bool) -> dict[str, Any]:
        random, event = np.random.default_rng(seed), self.rows[self.tested :]
        batches = [slice(start, start + _BATCH) for start in range(self.tested, len(self.rows), _BATCH)]
        users, targets = (np.unique(end) for end in split_key(self.keys))
        keys = np.stack(
            [
                self.keys[self.tested :],
                pair_key(self.trace.user[event], random.choice(targets, len(event))),
                self._historical(batches, users, targets, random),
            ]
        )
        when = (np.tile(column[event], len(keys)) for column in (self.trace.time, self.trace.ordinal))
        scores = {"coevolve": _scores(model, self.trace, Queries(*split_key(keys.ravel()), *when)).reshape(keys.shape)}
        if baselines:  # 1 if the pair had a row before the batch
            start, place = self.tested + np.arange(len(event)) // _BATCH * _BATCH, position_in(self.pairs, keys)
            scores["edgebank"] = ((place >= 0) & (self.first[place] < start)).astype(np.float64)
        return {
            sampler: {method: _means(found[0], found[at]) for method, found in scores.items()}
            for at, sampler in enumerate(SAMPLERS, 1)
        }

    def _historical(self, batches: list[slice], users: Array, targets: Array, random: np.random.Generator) -> Array:
        """Distinct pairs that were seen by a batch's start and not during it; random ones make up any shortfall."""
        rank, order, drawn = self.trace.ordinal[self.rows], np.argsort(self.first), []
        seen, since = self.pairs[order], rank[self.first[order]]
        for batch in batches:
            now = rank[batch]
            during = np.unique(self.keys[np.searchsorted(rank, now[0]) : np.searchsorted(rank, now[-1], "right")])
            known = int(np.searchsorted(since, now[0], "right"))
            some = seen[random.choice(known, min(known, len(now) + len(during)), replace=False)]
            spare = pair_key(*(random.choice(end, 20 * len(now)) for end in (users, targets)))
            pool = np.concatenate([some, spare])
            drawn.append(np.concatenate([pool[position_in(during, pool) < 0], spare])[: len(now)])
        return np.concatenate(drawn)


@torch.no_grad()
def _scores(model: Model | NeuralModel, trace: Trace, pairs: Queries) -> Array:
    if isinstance(model, NeuralModel):
        return model.scores(model.plan(trace), "decoys", pairs).cpu().numpy()
    plan, rates = model.plan(trace), np.zeros(len(pairs.user))
    for process, chosen in (("retweet", pairs.user != pairs.source), ("tweet", pairs.user == pairs.source)):
        if process in model.processes:
            parts = model.rates(plan, process, Queries(*(column[chosen] for column in pairs)))
            rates[chosen] = torch.stack(list(parts.values())).sum(0).cpu().numpy()
    return rates


def _means(positive: Array, negative: Array) -> dict[str, float]:
    batches = [slice(start, start + _BATCH) for start in range(0, len(positive), _BATCH)]
    means = np.mean([batch_measures(positive[batch], negative[batch]) for batch in batches], 0)
    return dict(zip(MEASURES, means.tolist(), strict=True))


def batch_measures(positive: Array, negative: Array) -> tuple[float, float]:
    """Average precision, in which tied scores share one threshold; and the area under the ROC curve."""
    true, false = (len(scores) - np.searchsorted(np.sort(scores), positive) for scores in (positive, negative))
    ranks = scipy.stats.rankdata(np.concatenate([positive, negative]))[: len(positive)]
    return float(np.mean(true / (true + false))), float((ranks.mean() - (len(positive) + 1) / 2) / len(negative))
