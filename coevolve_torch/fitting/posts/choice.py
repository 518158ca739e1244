"""The fit of which post a retweet passes on. Its few weights are shared by all users, so a sample of retweets does."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # whose parts load when they are first used
import torch
from torch import Tensor

from coevolve_torch.fitting.shards.pooling import longest
from coevolve_torch.fitting.shards.workers import alone, total
from coevolve_torch.models.interface import EventModel
from coevolve_torch.models.posts.choice import PostChoice, by_source_and_post
from coevolve_torch.signals.history import History
from coevolve_torch.signals.posts.history import PostHistory
from coevolve_torch.support.arrays import Array, scrambled
from coevolve_torch.support.indexing import rows_where, take
from coevolve_torch.trace.trace import Trace

_MOST_RETWEETS = 50_000
_PRIOR_SPREAD = 5.0  # of a weight's logarithm around the usual one: loose, but no post ever gets a chance of 0


def fit_post_choice(traces: Sequence[Trace]) -> PostChoice | None:
    """None if no retweet names a post."""
    histories = [PostHistory(History(trace)) for trace in traces if trace.post is not None]
    if not histories:
        return None
    usual = PostChoice.usual(longest(traces).observed or 1.0)
    with alone(traces[0].share is None):  # else each worker has the retweets of its own sources
        retweets = [_own_retweets(posts) for posts in histories]
        count = int(total(torch.tensor([sum(map(len, retweets))])))
        if not count:
            return None
        own = []
        everything = []
        for posts, event in zip(histories, retweets, strict=True):
            queries = by_source_and_post(posts, _sample(posts.history.trace, event, math.ceil(count / _MOST_RETWEETS)))
            own.append(usual.own_signals(posts, queries))
            everything.append(usual.all_signals(posts, queries.pairs))
        return _likeliest(usual, torch.cat(own), torch.cat(everything))


def post_choice_of(model: EventModel, trace: Trace) -> PostChoice:
    """The model's own. For one that has none, it is learned from the trace."""
    return model.post_choice or fit_post_choice([trace]) or PostChoice.usual(trace.observed or 1.0)


def _own_retweets(posts: PostHistory) -> Tensor:
    trace = posts.history.trace
    event = posts.scored_retweets()
    if trace.share is None:
        return event
    return take(event, rows_where(torch.from_numpy(trace.share.sources[trace.source[event.numpy()]])))


def _sample(trace: Trace, event: Tensor, stride: int) -> Tensor:
    """About one in so many, by their times and users alone, so that it is the same however the trace is shared out."""
    rows = event.numpy()
    key = (trace.time[rows].view(np.uint64) >> np.uint64(16)) + trace.user[rows].astype(np.uint64)
    return torch.from_numpy(rows[(scrambled(key) >> np.uint64(32)) % np.uint64(stride) == 0])


def _likeliest(usual: PostChoice, own: Tensor, everything: Tensor) -> PostChoice:
    """Maximise Σ log(own · w) − log(everything · w), in the logarithms of the weights w."""
    centre = np.log(usual.vector(own.device).numpy())
    tiny = torch.finfo(torch.float64).tiny

    def loss_and_gradient(logs: Array) -> tuple[float, Array]:
        weights = torch.from_numpy(np.exp(logs))
        above = (own @ weights).clamp(min=tiny)
        below = everything @ weights
        slopes = (above.reciprocal() @ own - below.reciprocal() @ everything) * weights
        sums = total(torch.cat([(above / below).log().sum()[None], slopes])).numpy()
        strain = (logs - centre) / _PRIOR_SPREAD
        return strain @ strain / 2 - sums[0], strain / _PRIOR_SPREAD - sums[1:]

    bounds = [(log - 10 * _PRIOR_SPREAD, log + 10 * _PRIOR_SPREAD) for log in centre]  # which keep a trial step finite
    found = scipy.optimize.minimize(loss_and_gradient, centre, jac=True, bounds=bounds, options={"ftol": 1e-12})
    return PostChoice.of_vector(usual.decays, np.exp(found.x).tolist())
