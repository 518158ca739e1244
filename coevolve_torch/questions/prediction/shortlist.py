"""The few candidates of each question that are worth scoring in full."""

import numpy as np
import torch

from coevolve_torch.models.interface import Predicting
from coevolve_torch.questions.prediction.network_ranker import NetworkRanker
from coevolve_torch.signals.candidates import Asked
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array


def shortlist(
    model: Predicting, plan: Plan, process: str, asked: Asked, k: int, ranker: NetworkRanker | None
) -> tuple[Array, Array, Array]:
    """Pairs that include each question's top k, as (question, other end, score if they were chosen by one)."""
    if process == "leave" or not len(asked.who):
        return np.arange(len(asked.who)), asked.who, np.empty(0)
    if process == "unfollow":
        query, spell = plan.trace.links.followees(asked.who, asked.rank)
        return query, plan.trace.spells.source[spell], np.empty(0)
    k = min(k, len(plan.trace.ids))
    chunks = model.candidate_scores(plan, process, asked) if ranker is None else ranker.scores(asked)
    score, other = (
        torch.cat(parts).cpu().numpy().ravel() for parts in zip(*(s.topk(k) for _, s in chunks), strict=True)
    )
    return np.repeat(np.arange(len(asked.who)), k), other.astype(np.int32), score
