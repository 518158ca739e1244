"""Forecasts and scenarios."""

import numpy as np
import pytest
import scipy.stats
from helpers import paper, random_edges

import coevolve_torch as ct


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
