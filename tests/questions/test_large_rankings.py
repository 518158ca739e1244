"""What makes ranking quick among celebrities changes no score: carried sums, rows in place of lists, and budgets."""

import numpy as np
import pytest
import torch
from brute_posts import random_trace_with_posts
from helpers import every_term, random_model, random_trace

import coevolve_torch as ct
from coevolve_torch.models.additive import ranking
from coevolve_torch.models.ranking import carried, heard
from coevolve_torch.models.scores import FAINT
from coevolve_torch.questions.prediction import baselines
from coevolve_torch.questions.prediction.ranking import model_ranks
from coevolve_torch.questions.prediction.tasks import make_task
from coevolve_torch.signals.history import History
from coevolve_torch.support.budget import within
from coevolve_torch.support.progress import showing


def retweets_of(trace):
    return make_task(trace, "retweet", slice(0, len(trace)), None, 0)


def carry_all(patch):
    patch.setattr(carried, "_FIRST_QUESTION_COST", 0)
    patch.setattr(carried, "_CARRIED_NUMBER_COST", 0)
    patch.setattr(carried, "_CARRIED_QUESTION_COST", 0)
    patch.setattr(ranking, "_LISTED_COST", 10**9)


def list_all(patch):
    patch.setattr(ranking, "_LISTED_COST", 0)


def assert_same(ranks, other):
    assert (ranks.above.tolist(), ranks.tied.tolist()) == (other.above.tolist(), other.tied.tolist())


def star(followers, retweets):
    """User 0, whom all follow, and whose one tweet draws the retweets."""
    rows = [(0, "tweet", 0, 0), *((fan, "retweet", fan, 0) for fan in range(1, retweets + 1))]
    return ct.read_trace(rows, (np.arange(1, followers + 1), np.zeros(followers, int)))


@pytest.mark.parametrize("plan_setting", ["auto", "torch"])
@pytest.mark.parametrize(("per", "seed"), [("user", 0), ("source", 1), ("shared", 2), ("user", 3)])
def test_carried_scores_equal_intensities(per, seed, plan_setting, monkeypatch):
    """With links that begin and end, and a decay so quick that the sums are faded many times."""
    monkeypatch.setenv("COEVOLVE_PLAN", plan_setting)
    carry_all(monkeypatch)
    trace = random_trace(seed, 6, 150)
    terms = [term for term in every_term(per, decay=[0.05, 9]) if term.process == "retweet"]
    terms.append(ct.Term("slower", "retweet", "exposure", per, decay=0.01))
    model = random_model(trace, terms, seed)
    plan = model.plan(trace)
    asked = retweets_of(trace).asked
    with within(4 * 8 * len(trace.ids) * 9):  # room to carry three sources, and for nine questions at once
        runs = [(run.scores.clone(), run.exactly) for run in model.candidate_scores(plan, "retweet", asked)]
    assert len(runs) > 2 and all(exactly is not None for _, exactly in runs)
    everyone = np.array(trace.users)
    time = asked.time.numpy()[:, None] + float(trace.origin)
    expected = model.intensity(plan, "retweet", everyone[None], everyone[asked.who.numpy(), None], time)
    found = torch.cat([scores for scores, _ in runs])
    torch.testing.assert_close(found.clamp(min=0), expected, rtol=1e-11, atol=0)


def test_scores_are_the_same_on_several_threads(monkeypatch):
    carry_all(monkeypatch)
    monkeypatch.setattr(heard, "_WORTH_THREADS", 5)
    trace = random_trace(0, 9, 400)
    model = random_model(trace, [term for term in every_term("user", decay=[0.05, 9]) if term.process == "retweet"])
    found = []
    before = torch.get_num_threads()
    for threads in (1, 3):
        torch.set_num_threads(threads)
        with within(4 * 8 * len(trace.ids) * 9):  # so that some sources are carried, and some are not
            runs = model.candidate_scores(model.plan(trace), "retweet", retweets_of(trace).asked)
            found.append(torch.cat([run.scores.clone() for run in runs]))
    torch.set_num_threads(before)
    torch.testing.assert_close(*found, rtol=1e-13, atol=0)


@pytest.mark.parametrize("decay", [0.2, 40, 700])
@pytest.mark.parametrize("seed", range(4))
def test_carried_ranks_equal_listed_ones_even_for_faint_scores(decay, seed, monkeypatch):
    trace = random_trace(seed, 8, 300)
    model = random_model(trace, "paper", seed, retweet_decay=decay, follow_decay=1)
    task = retweets_of(trace)
    list_all(monkeypatch)
    listed = model_ranks(model, model.plan(trace), task)
    carry_all(monkeypatch)
    assert_same(model_ranks(model, model.plan(trace), task), listed)
    if decay == 700:
        runs = model.candidate_scores(model.plan(trace), "retweet", task.asked)
        assert any(((run.scores > 0) & (run.scores < FAINT)).any() for run in runs)


def test_an_ancient_post_through_a_late_link_outranks_hearing_nothing():
    rows = [(0, "tweet", "s", "s"), (1000, "follow", "a", "s"), (2000, "tweet", "s", "s"), (9000, "retweet", "a", "s")]
    trace = ct.read_trace(rows, users=["s", "a", "b", "c"])
    model = random_model(trace, "paper", retweet_decay=1, follow_decay=1)
    ranks = model_ranks(model, model.plan(trace), retweets_of(trace))
    assert (ranks.above.tolist(), ranks.tied.tolist()) == ([0], [1])


@pytest.mark.parametrize("seed", range(3))
def test_pair_counts_rank_alike_in_rows_and_in_lists(seed, monkeypatch):
    trace = random_trace(seed, 8, 300)
    list_all(monkeypatch)
    listed = baselines.pair_count(History(trace), retweets_of(trace))
    carry_all(monkeypatch)
    assert_same(baselines.pair_count(History(trace), retweets_of(trace)), listed)


def test_a_celebritys_followers_are_not_visited_for_each_question(monkeypatch):
    trace = star(30_000, 100)
    model = random_model(trace, "paper", retweet_decay=0.01, follow_decay=1)
    visits = []
    amounts = heard.Heard.amounts

    def counted(*arguments):
        found = amounts(*arguments)
        visits.append(int((found.stop - found.start).sum()))
        return found

    monkeypatch.setattr(heard.Heard, "amounts", counted)
    ranks = model_ranks(model, model.plan(trace), retweets_of(trace))
    assert sum(visits) == 30_000
    assert set(ranks.tied) == {30_000}


def test_a_budget_bounds_the_scores_and_changes_no_result(monkeypatch):
    trace = random_trace_with_posts(4, users=9, events=400)
    model = ct.fit(trace.window(end=float(trace.origin) + trace.time[150])).model
    roomy = ct.evaluate(trace, model, split=0.5, baselines=False)
    predicted = ct.predict(model, trace, "retweet", calibrate=False)

    carry_all(monkeypatch)
    sizes = []
    empty = ranking.empty
    monkeypatch.setattr(ranking, "empty", lambda *shape, device: sizes.append(shape) or empty(*shape, device=device))
    tight = ct.evaluate(trace, model, split=0.5, baselines=False, memory=2000)
    for name in ("test_log_likelihood", "test_log_likelihood_parts"):  # which are added up in another order
        assert tight.metrics.pop(name) == pytest.approx(roomy.metrics.pop(name), rel=1e-13)
    assert tight.metrics == roomy.metrics and "sharer" in tight.metrics
    within = ct.predict(model, trace, "retweet", calibrate=False, memory="2KB")
    np.testing.assert_allclose(within["probability"], predicted["probability"], rtol=1e-12)
    assert 0 < max(8 * rows * users for rows, users in sizes) <= 2000 / 4


def test_progress_counts_every_question():
    bars = []

    class Bar:
        def __init__(self, title, total, unit):
            self.title, self.total, self.done = title, total, 0
            bars.append(self)

        def update(self, n):
            self.done += n

        def close(self):
            pass

    trace = star(50, 40)
    model = random_model(trace, "paper", retweet_decay=1, follow_decay=1)
    with showing(Bar):
        model_ranks(model, model.plan(trace), retweets_of(trace))
        ct.predict(model, trace, "retweet", ["0", "1", "2"])
    assert [(bar.done, bar.total) for bar in bars] == [(40, 40), (3, 3)]
