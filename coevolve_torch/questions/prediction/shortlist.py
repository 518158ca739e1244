"""The few candidates of each question that are worth scoring in full."""

import numpy as np
import torch

from coevolve_torch.models.interface import Predicting
from coevolve_torch.signals.candidates import Asked
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array


def shortlist(model: Predicting, plan: Plan, process: str, asked: Asked, k: int) -> tuple[Array, Array]:
    """Pairs that include each question's top k, as (question, other end)."""
    if process == "leave" or not len(asked.who):
        return np.arange(len(asked.who)), asked.who
    if process == "unfollow":
        query, spell = plan.trace.links.followees(asked.who, asked.ordinal)
        return query, plan.trace.spells.source[spell]
    k = min(k, len(plan.trace.ids))
    other = torch.cat([scores.topk(k).indices for _, scores in model.candidate_scores(plan, process, asked)])
    return np.repeat(np.arange(len(asked.who)), k), other.cpu().numpy().ravel().astype(np.int32)
