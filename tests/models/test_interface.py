"""A model that is not a sum of terms can be sharded, scored and ranked."""

import numpy as np
import pytest
import torch

from coevolve_torch.fitting.held_out import held_out_likelihood
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.questions.prediction.tasks import make_task, model_ranks
from coevolve_torch.signals.plan import Plan


class Product:
    """Each pair retweets at the rate a_u · b_s."""

    name, processes, device = "product", ("retweet",), torch.device("cpu")

    def __init__(self, trace):
        self.ids = trace.ids
        self.a, self.b = torch.tensor(np.random.default_rng(0).uniform(0.01, 0.1, (2, len(trace.ids))))

    def plan(self, trace):
        return Plan(trace, {}, self.device)

    def width(self, process):
        return 2

    def rates(self, plan, process, queries):
        return {"product": self.a[queries.user] * self.b[queries.source]}

    def process_likelihood(self, plan, process):
        masses = self.b * (self.a.sum() - self.a) * plan.trace.duration
        mass = masses.sum() if plan.sources is None else masses[plan.sources].sum()
        return self.rates(plan, process, plan.queries(process))["product"].log().sum() - mass, torch.tensor(0)

    def candidate_scores(self, plan, process, asked):
        scores = self.b[asked.who, None] * self.a
        scores[np.arange(len(scores)), asked.who] = -1
        yield slice(None), scores

    def sparse_scores(self, plan, process):
        return None


def test_shards_scores_and_ranks_need_the_interface_alone(small):
    trace = small[1]
    model = Product(trace)
    parts = [model.process_likelihood(plan, "retweet")[0] for plan in Shards(model, trace, 1e5).plans()]
    assert len(parts) > 1 and sum(parts) == pytest.approx(held_out_likelihood(model, trace)["test_log_likelihood"])
    task, a = make_task(trace, "retweet", slice(0, len(trace)), None, 0), model.a.numpy()
    above = (a > a[task.truth, None]).sum(1) - (a[task.asked.who] > a[task.truth])
    assert (model_ranks(model, model.plan(trace), task).above == above).all()
