"""Shares, stability, and the statistics of networks and cascades."""

import math

import numpy as np
import pytest
from helpers import paper, random_edges

import coevolve_torch as ct
from coevolve_torch.questions.diagnostics.shares import is_seen, mean_kernel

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


def passing_on(signal):
    """A model whose retweets follow this signal, and a long trace of it on a fixed graph."""
    terms = [ct.Term("eta", "tweet"), ct.Term("rho", "retweet"), ct.Term("seen", "retweet", signal, decay=1.0)]
    cast = ct.read_trace([], random_edges(20, 4), start=-1, end=0)
    model = ct.build_model(cast, terms).set_weights(eta=0.5, rho=0.01, seen=0.15)
    return model, ct.simulate(model, end=2000, edges=cast)


@pytest.mark.parametrize("counts", [("tweet", "retweet"), ("retweet", "tweet"), ("retweet",), ("tweet",)])
def test_exposure_is_known_however_it_is_spelled(counts):
    model, trace = passing_on(ct.Signal(counts, "followers"))
    radius = np.abs(np.linalg.eigvals(ct.to_scipy(trace).toarray())).max()
    assert ct.cascade_ratio(model, trace) == pytest.approx(0.15 * radius if "retweet" in counts else 0)
    observed = np.bincount(trace.source[trace.kind == 1]) / 2000
    np.testing.assert_allclose(ct.stationary_activity(model, trace)["retweets"], observed, rtol=0.2)
    assert ct.stationary_activity(model, trace)["retweets"].sum() == pytest.approx(observed.sum(), rel=0.04)


def test_a_term_is_seen_by_what_it_is_and_not_by_its_name(small):
    _, trace = small

    def seen(model):
        return [term.name for term in model.terms if is_seen(term, model)]

    terms = [ct.Term("alpha", "follow", "buzz"), ct.Term("habit", "follow", "own")]
    custom = ct.build_model(trace, terms)
    assert not seen(custom) and mean_kernel(custom, trace, "follow") is None
    assert seen(ct.build_model(trace, [ct.Term("x", "follow", ct.Signal(("retweet",), "followers"))])) == ["x"]
    assert seen(paper(trigger="own")) == seen(paper()) == ["beta", "alpha"]
    assert mean_kernel(paper(trigger="own"), trace, "follow") is not None
    with_habit = ct.build_model(trace, "paper", terms={"habit": {"process": "follow", "signal": "own"}})
    assert seen(with_habit) == ["beta", "alpha"] and "follow_own" not in seen(ct.build_model(trace, "rich"))


def test_users_and_sources_are_one_id_or_several(small):
    model, trace = small

    def checked(users):
        return ct.check_residuals(model, trace, users).tests["user"].drop_nulls().unique().sort().to_list()

    assert checked("12") == checked(np.array([12])) == checked(np.str_("12")) == ["12"]
    assert len(checked(2)) == 2 and checked(np.int64(2)) == checked(2)
    for sources in ("12", 12, np.int64(12), np.array([12])):
        assert ct.stationary_activity(model, trace, sources)["source"].to_list() == ["12"]
    found = ct.check_residuals(model, trace)
    assert found.waits is found.gaps is found[0]
