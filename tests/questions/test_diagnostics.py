"""Shares, stability, and the statistics of networks and cascades."""

import math

import numpy as np
import pytest
from helpers import paper, random_edges

import coevolve_torch as ct

KNOWN = {"retweet_decay": 1.0, "follow_decay": 1.0}


def test_shares_and_posterior_parents_match_the_true_ones():
    model = paper(150, mu=3e-4, rho=2e-4)
    trace = ct.simulate(model, max_events=20_000, edges=random_edges(150, 5))
    found = ct.explain(model, trace)
    shares = dict(found.terms.select("term", "share").iter_rows())
    for term, kind in (("beta", 1), ("alpha", 2)):
        assert shares[term] == pytest.approx((trace.parent[trace.kind == kind] >= 0).mean(), abs=0.02)
    assert (found.users["share_mu"] + found.users["share_alpha"]).drop_nulls().to_numpy() == pytest.approx(1)
    true, drawn = ct.cascades(trace), ct.cascades(trace, model)
    delays = [(trace.time - trace.time[one.parent])[one.parent >= 0].mean() for one in (true, drawn)]
    assert delays[1] == pytest.approx(delays[0], rel=0.04)
    assert drawn.table["depth"].mean() == pytest.approx(true.table["depth"].mean(), rel=0.04)


def test_stationary_rates_and_the_cascade_ratio():
    model, edges = paper(20, beta=(0.05, 0.2), mu=0, alpha=0, rho=1e-3), random_edges(20, 4)
    trace = ct.simulate(model, end=6000, edges=edges)
    observed = np.bincount(trace.source[trace.kind == 1]) / 6000
    np.testing.assert_allclose(ct.stationary_activity(model, trace)["retweets"], observed, rtol=0.15, atol=0.01)
    radius = np.abs(np.linalg.eigvals(ct.to_scipy(trace).toarray())).max()
    assert ct.cascade_ratio(model, trace) == pytest.approx(radius * model.weights()["beta"].max().item(), rel=1e-6)
    assert ct.stationary_activity(model.set_weights(beta=2.0), trace, ["0"])["retweets"][0] == math.inf


def test_network_and_cascade_statistics_by_hand():
    rows = [
        (0, "tweet", "a", "a"),
        (1, "retweet", "b", "a"),
        (2, "retweet", "c", "a"),
        (3, "retweet", "d", "a"),
        (4, "follow", "d", "b"),
    ]
    trace = ct.read_trace(rows, [("b", "a"), ("c", "b"), ("d", "c")], ["e"])
    growth = ct.network_statistics(trace, 2).growth
    assert growth["diameter"].to_list() == [3, 2] and growth["clustering"].to_list() == pytest.approx(
        [0, (1 / 3 + 2) / 5]
    )
    model = ct.build_model(trace, **KNOWN).set_weights(beta=1, rho=0)
    assert ct.cascades(trace, model).table.select("size", "depth", "virality", "shape").rows() == [
        (4, 3, 10 / 6, "chain of 4")
    ]
