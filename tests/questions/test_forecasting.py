"""Forecasts and scenarios."""

from unittest.mock import Mock

import numpy as np
import pytest
import scipy.stats
from helpers import paper, random_edges

import coevolve_torch as ct
from coevolve_torch.support.errors import CoevolveWarning
from coevolve_torch.support.messages import for_command
from coevolve_torch.support.progress import showing


def test_forecasts_cover_and_match_true_continuations():
    model, covered, errors = paper(40, decays=(0.3, 0.3), beta=(0.01, 0.04), zeta=0.01, nu=0.05), [], []
    for seed in range(60):
        whole = ct.simulate(model, end=23, edges=random_edges(40, 4), seed=seed)
        totals = ct.forecast(model, whole.window(end=20), 3, runs=60, level=0.8, seed=seed).totals
        counts = whole.window(start=20).event_counts()
        truth = np.array([counts[kind] for kind in ("follow", "retweet", "tweet", "unfollow")])
        covered.append((totals["low"].to_numpy() <= truth) & (truth <= totals["high"].to_numpy()))
        errors.append(totals["mean"].to_numpy() - truth)
    assert 0.74 <= np.mean(covered) <= 0.92
    assert scipy.stats.ttest_1samp(errors, 0).pvalue.min() > 0.003


def test_scenarios_have_the_effect_that_theory_gives():
    table = {"user": list("abc"), "eta": [1, 0, 0], "beta": [0.5, 0, 0], "mu": [0] * 3, "alpha": [0] * 3}
    model, trace = (
        ct.paper_model(table, retweet_decay=1, follow_decay=1),
        ct.read_trace([(0, "tweet", "a", "a")], [("b", "a")]),
    )
    base = 0.5 * 20  # the tweets so far and to come each bring half a retweet, less what falls after the horizon
    cases = [(ct.Scenario(posts=["a", ("a", 1)]), 1), (ct.Scenario(cut_links=[("b", "a")]), -base)]
    cases += [(ct.Scenario(add_links=[("c", "a")]), 0.5 * 19), (ct.Scenario(scale={"a": 2}), 0.5 * 19)]
    for scenario, change in cases:
        row = ct.forecast(model, trace, 20, runs=500, scenario=scenario).users.row(0, named=True)
        assert row["retweets_mean"] == pytest.approx(base, rel=0.06)
        assert row["retweets_change"] == pytest.approx(change, abs=3.5 * row["retweets_change_se"])
    with pytest.raises(ct.CoevolveError, match="cannot unfollow"):
        ct.forecast(model, trace, 1, scenario=ct.Scenario(cut_links=[("c", "a")]))


def test_a_follow_does_not_hear_its_own_instant_in_a_forecast():
    trace = ct.read_trace([(0, "follow", "a", "b"), (0, "follow", "b", "c")], start=-1)
    model = ct.build_model(trace, [ct.Term("t", "follow", "triadic", decay=1.0)]).set_weights(t=100)
    assert ct.forecast(model, trace, 5, runs=5).totals["mean"][0] == 0


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({"posts": "ab"}, {"posts": ["ab"]}),
        ({"posts": np.int64(7)}, {"posts": ["7"]}),
        ({"posts": np.array([[7, 1]])}, {"posts": [("7", 1)]}),
        ({"add_links": np.array([["a", "ab"], ["b", "7"]])}, {"add_links": [("a", "ab"), ("b", "7")]}),
        ({"cut_links": ("b", "ab")}, {"cut_links": [("b", "ab")]}),
    ],
)
def test_a_scenario_takes_one_id_or_an_array(given, meant):
    trace = ct.read_trace([(0, "tweet", "ab", "ab")], [("b", "ab"), ("a", "7")], start=-1)
    model = ct.build_model(trace, retweet_decay=1, follow_decay=1).set_weights(eta=1, beta=0.5, mu=0, alpha=0, rho=0)
    ours, theirs = (ct.forecast(model, trace, 5, runs=5, scenario=ct.Scenario(**one)) for one in (given, meant))
    assert ours.users.equals(theirs.users) and ours.totals["change"].abs().sum() > 0
    with pytest.raises(ct.CoevolveError, match="two different users"):
        ct.forecast(model, trace, 5, scenario=ct.Scenario(add_links="ab"))


def test_cuts_are_a_count_a_share_or_an_array(small):
    model, trace = small

    def cut_times(cuts):
        return ct.backtest(trace, model, cuts=cuts, runs=2).table["cut"].unique().sort().to_list()

    assert cut_times(0.5) == cut_times([0.5]) == [30]
    assert cut_times(np.int64(2)) == cut_times(np.array([0.5, 0.95])) == cut_times(2)
    with pytest.raises(ct.CoevolveError, match="cuts must be"):
        cut_times("12")


def test_progress_reaches_the_callback_and_the_display(small):
    model, trace = small
    display, callback = Mock(), Mock()
    with showing(display):
        ct.forecast(model, trace, 1, runs=3, progress=callback)
        ct.backtest(trace, model, cuts=2, runs=2, progress=callback)
    assert [call.args[:2] for call in display.call_args_list] == [("Forecasting", 3), ("Backtesting", 2)]
    assert [call.args for call in callback.call_args_list] == [()] * 5 and display().update.call_count == 5


def test_runs_that_stop_early_are_a_warning_and_a_note(small):
    with pytest.warns(CoevolveWarning, match="3 runs stopped early") as caught:
        found = ct.forecast(*small, 5, runs=3, max_events=10, level=0.8)
    assert found.notes == (str(caught[0].message),) and repr(found).count("stopped early") == 1
    assert "forecast.max_events" in for_command(found.__repr__()) and "forecast.max_events" not in repr(found)
    assert "New followers: " in repr(found) and "(80% interval " in repr(found)


def test_a_backtest_warns_of_a_model_that_saw_it_all_and_gives_its_words_as_fields(small):
    _, trace = small
    fitted = ct.fit(trace, "paper", retweet_decay=1, follow_decay=1).model
    with pytest.warns(CoevolveWarning, match="may have seen"):
        found = ct.backtest(trace, fitted, cuts=2, runs=10, level=0.5, calibrate=False)
    metrics, ours = found.metrics(), found.table.filter(method="coevolve")
    assert "may have seen" in found.notes[0] and "50% intervals" in repr(found)
    assert metrics["summary"] == [metrics["title"], *metrics["sentences"]]
    assert metrics["held"] == ours["truth"].is_between(ours["low"], ours["high"]).sum() and metrics["intervals"] == 6
