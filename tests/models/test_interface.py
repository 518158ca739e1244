"""One contract: each model, ours or one defined here, answers every question that its abilities allow."""

import math

import numpy as np
import pytest
import torch

import coevolve_torch as ct
from coevolve_torch.fitting.held_out import held_out_likelihood
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.models.interface import FUTURES, RATES, TERMS, EventModel
from coevolve_torch.questions.prediction.ranking import model_ranks
from coevolve_torch.questions.prediction.tasks import make_task

KNOWN = {"retweet_decay": 1.0, "follow_decay": 1.0}


class Product(EventModel):
    """Each pair retweets at the rate a_u · b_s."""

    processes = ("retweet",)

    def __init__(self, trace):
        super().__init__("product", trace.ids, trace.unit, trace.duration)
        rates = np.random.default_rng(0).uniform(0.01, 0.1, (2, len(trace.ids) + 1))
        self.logs = torch.nn.Parameter(torch.tensor(rates).log())

    def log_rates(self, plan, process, pairs):
        a, b = self.logs[:, self.own_rows(plan)]
        return a[pairs.user] + b[pairs.source]

    def integral(self, plan, process, times, users):
        a, b = self.logs[:, self.own_rows(plan)].exp()
        a = a if users is None else a * users
        of_sources = b * (a.sum() - a)
        rate = of_sources.sum() if plan.sources is None else of_sources[plan.sources].sum()
        return rate * (times - plan.trace.bounds[0])


@pytest.fixture(scope="module", params=["paper", "rich", "neural", "module", "product"])
def result(request, small):
    """Fitted before the events that `evaluate` tests on."""
    past = small[1].window(end=0.7 * small[1].end)
    options = {
        "paper": {"prior": 1, "background": True, **KNOWN},
        "rich": {},
        "neural": {"max_steps": 2},
        "product": {"max_steps": 100},
    }
    if request.param == "module":
        return ct.fit(past, intensities={"retweet": ct.intensities.Saturation(1, 4)})
    return ct.fit(past, Product(past) if request.param == "product" else request.param, **options[request.param])


def test_every_model_scores_ranks_predicts_and_is_reported(result, small):
    trace = small[1]
    assert isinstance(result, ct.FitResult) and result.model.name in repr(result)
    scores = result.model.score(trace, "retweet", trace.users, "3", trace.end + 1e-9)
    assert scores[trace.users.index("3")] == -math.inf and scores.isfinite().sum() > 10

    table = ct.predict(result, trace, "retweet", "3", k=5, **({"horizon": 1e-9} if result.model.can(RATES) else {}))
    torch.testing.assert_close(scores[trace.positions(table["user"])], scores.topk(5).values, rtol=0, atol=1e-4)
    assert table["because"].str.contains(" ").all()

    by_chance = sum(1 / rank for rank in range(1, 60)) / 59
    found = ct.evaluate(trace, result, baselines=False)
    assert found.model is result.model and found.metrics["activity"]["coevolve"]["mrr"] > by_chance
    assert f"The model is “{result.model.name}”" in ct.report(result, found).html


def test_every_model_with_rates_has_a_likelihood_and_residuals(result, small):
    model, trace = result.model, result.trace
    value = model.log_likelihood(trace)
    assert value.requires_grad and value.item() == pytest.approx(result.log_likelihood["total"])
    asked = (trace, "retweet", ["1", "2"], "3", 5.0)
    torch.testing.assert_close(model.intensity(*asked).log(), model.score(*asked))
    events = trace.to_polars().filter(kind="retweet")
    logs = model.score(trace, "retweet", events["user"], events["source"], events["time"])
    expected = (logs.sum() - model.log_likelihood(trace, "retweet")).item()
    assert ct.check_residuals(result, trace, 1).waits["retweet"].sum() == pytest.approx(expected, rel=0.03)
    assert not result.has_table or (math.isfinite(result.aic) and result.table().height)
    assert ct.explain(result, trace).terms["share"].sum() == pytest.approx(len(model.processes))
    assert ct.figures.intensities(result, trace).has_data()


def test_every_model_that_can_is_simulated_and_every_sum_of_terms_taken_apart(result):
    trace = result.trace
    few = {"runs": 3, "calibrate": False}
    questions = [
        (TERMS, lambda: ct.cascade_ratio(result, trace)),
        (TERMS, lambda: ct.cascades(trace, result).table.height),
        (TERMS, lambda: ct.figures.kernels(result, trace).has_data()),
        (FUTURES, lambda: len(ct.simulate(result, end=2))),
        (FUTURES, lambda: ct.forecast(result, trace, 0.5, runs=3).totals["mean"].min()),
        (FUTURES, lambda: ct.waits(result, trace, trace.users, 0.5, **few)["probability"].max()),
        (FUTURES, lambda: ct.backtest(trace, result, horizon=1, cuts=[0.9], **few).table.height),
    ]
    for ability, question in questions:
        if result.model.can(ability):
            assert question() > 0
        else:
            with pytest.raises(ct.CoevolveError, match="Use the model rich"):
                question()


def test_shards_and_ranks_need_the_interface_alone(small):
    trace = small[1]
    model = Product(trace)
    parts = [model.process_likelihood(plan, "retweet")[0].item() for plan in Shards(model, trace, 1e5).plans()]
    assert len(parts) > 1 and sum(parts) == pytest.approx(held_out_likelihood(model, trace)["test_log_likelihood"])
    task, a = make_task(trace, "retweet", slice(0, len(trace)), None, 0), model.logs[0, :-1].detach()
    above = (a > a[task.truth, None]).sum(1) - (a[task.asked.who] > a[task.truth]).int()
    assert (model_ranks(model, model.plan(trace), task).above == above.numpy()).all()


def test_a_time_on_the_wrong_clock_and_an_unknown_id_are_warnings(recwarn):
    trace = ct.datasets.example().window(end="2024-01-05")
    model = ct.fit(trace, "paper").model
    recwarn.clear()
    model.score(trace, "follow", "3", "4", trace.end)
    assert not recwarn
    with pytest.warns(ct.CoevolveWarning, match=r"far outside.*trace\.time"):
        model.intensity(trace, "follow", "3", "4", trace.time[10])
    with pytest.warns(ct.CoevolveWarning, match="nobody"):
        model.score(trace, "follow", "3", "nobody", trace.end)
    pages = ct.read_trace([(1, "retweet", "a", "p"), (2, "retweet", "b", "q")], two_mode=True)
    with pytest.warns(ct.CoevolveWarning, match="item:p"):
        ct.fit(pages).model.score(pages, "retweet", "a", "p", 2)


@pytest.mark.parametrize("ids", ["12", 12, np.int64(12), np.str_("12"), np.array([12]), ("12",), range(12, 13)])
def test_one_id_in_any_form_is_taken_for_a_list(small, ids):
    model, trace = small
    assert ct.predict(model, trace, "follow", ids, k=1)["user"].to_list() == ["12"]
    assert ct.stationary_activity(model, trace, ids)["source"].to_list() == ["12"]


@pytest.mark.parametrize("decays", [np.array([0.5, 2]), torch.tensor([0.5, 2]), (0.5, np.float32(2))])
def test_arrays_serve_as_decays(small, decays, tmp_path):
    ct.fit(small[1], [ct.Term("mu", "follow"), ct.Term("a", "follow", "exposure", decay=decays)]).model.save(
        tmp_path / "m"
    )
    assert ct.load_model(tmp_path / "m").terms[1].fixed_decays == [0.5, 2]
    assert ct.build_model(small[1], "rich", follow_decay=decays).terms_of("follow")[-1].fixed_decays == [0.5, 2]


def test_every_class_that_a_function_returns_is_exported():
    functions = [getattr(ct, name) for name in ct.__all__] + [ct.Model.plan]
    returned = {getattr(function, "__annotations__", {}).get("return") for function in functions}
    ours = {kind for kind in returned if isinstance(kind, type) and kind.__module__.startswith("coevolve_torch")}
    assert ct.Forecast in ours and all(getattr(ct, kind.__name__) is kind for kind in ours)
