"""One model, fitted to a list of traces."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
import scipy.optimize
import torch
from helpers import every_term, paper, random_edges, random_model, random_rows

import coevolve_torch as ct
from coevolve_torch.fitting.shards.pooling import on_users, pooled

KNOWN = {"retweet_decay": 1.0, "follow_decay": 1.0}


def community(first, end, seed, x=lambda user: user / 10):
    """Twelve users, numbered from the first."""
    made = ct.simulate(paper(12, mu=5e-3, rho=2e-3, beta=0.15), end=end, edges=random_edges(12, 2, seed), seed=seed)
    events = made.to_polars().select("time", "kind", pl.col("user", "source").cast(int) + first)
    ids = np.arange(first, first + 12)[::-1]
    users = {"user": ids, "x": x(ids), "signed": np.cos(ids)}
    return ct.read_trace(events, np.array(made.users, int)[made.edges] + first, users, start=0, end=end)


@pytest.fixture(scope="module")
def traces():
    return [community(0, 20, 1), community(6, 30, 2), community(30, 10, 3)]


def alone(model, trace):
    """The likelihood under a model that has never heard of the users whom this trace lacks."""
    own = ct.build_model(trace, [replace(term, decay=term.fixed_decays or 1) for term in model.terms])
    rows = [model.users.index(user) for user in trace.users]
    for term in model.terms:
        weights = model.tables[term.name].coefficients().detach()
        own.tables[term.name].assign(weights if term.per == "shared" or term.features else weights[rows])
    own.kernels = model.kernels
    return own.log_likelihood(trace).item()


@pytest.mark.parametrize(
    "options",
    [KNOWN, {"prior": 1}, {"features": ["x"], **KNOWN}, {"solver": "adam", "batches": 2, "max_steps": 6, **KNOWN}],
)
def test_the_likelihoods_add(traces, options):
    result = ct.fit(traces, "paper", **options)
    assert sorted(map(int, result.model.users)) == [*range(18), *range(30, 42)]
    total = result.log_likelihood["total"]
    assert total == pytest.approx(sum(alone(result.model, trace) for trace in traces), rel=1e-10)
    assert total == pytest.approx(sum(result.model.log_likelihood(trace).item() for trace in result.traces), rel=1e-10)
    assert result.event_counts["tweet"] == sum(trace.event_counts()["tweet"] for trace in traces)


@pytest.mark.parametrize("per", ["user", "source", "shared"])
def test_an_absent_user_adds_nothing_to_any_signal(per):
    rows, edges = random_rows(3, users=5, events=60)
    trace = ct.read_trace(rows, edges, start=-1, strict=True)
    wider = on_users(trace, pl.Series(["new", *trace.users[:1:-1], "other"]))
    assert wider.to_polars().equals(trace.to_polars())
    model = random_model(trace, every_term(per, decay=0.7))
    assert model.log_likelihood(wider).item() == pytest.approx(model.log_likelihood(trace).item(), rel=1e-12)


def test_steady_rates_and_their_errors_have_a_closed_form(traces):
    result = ct.fit(traces, [ct.Term("eta", "tweet")], tol=1e-12)
    for user, value, error in result.table().select("user", "value", "se").iter_rows():
        tweets = sum(trace.to_polars().filter(kind="tweet", user=user).height for trace in traces)
        time = sum(trace.duration for trace in traces if user in trace.users)
        assert value == pytest.approx(tweets / time)
        assert not tweets or error == pytest.approx(tweets**0.5 / time)
    assert result.aic == pytest.approx(2 * 30 - 2 * result.log_likelihood["total"])
    assert result.bic - result.aic == pytest.approx(30 * (np.log(result.event_counts["tweet"]) - 2))


def test_it_finds_the_optimum_of_the_sum(traces):
    terms = [ct.Term("rho", "retweet", per="shared"), ct.Term("beta", "retweet", "exposure", "shared")]
    models = [ct.build_model(trace, terms) for trace in traces]
    plans = [model.plan(trace) for model, trace in zip(models, traces, strict=True)]

    def loss(logs):
        rho, beta, decay = np.exp(logs)
        for model in models:
            model.set_weights(rho=rho, beta=beta).kernels["beta"].start_at(decay)
        return -sum(model.log_likelihood(plan).item() for model, plan in zip(models, plans, strict=True))

    best = scipy.optimize.minimize(loss, np.log([2e-3, 0.1, 1]))
    result = ct.fit(traces, terms, tol=1e-10)
    assert result.table()["value"].to_numpy() == pytest.approx(np.exp(best.x), rel=5e-3)
    assert result.log_likelihood["total"] == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"connections": "path", "prior": 1}, {"breaks": [7]}, {"features": {"eta": ["signed"]}}]
)
def test_order_units_and_a_budget_change_nothing(traces, options):
    options = {"tol": 1e-9, **options, **KNOWN}
    result = ct.fit(traces, "paper", **options)
    total = result.log_likelihood["total"]
    assert total == pytest.approx(sum(result.model.log_likelihood(trace).item() for trace in result.traces))
    other = [traces[2], replace(traces[1], unit=Fraction(60)), traces[0]]
    again = ct.fit(other, "paper", memory=None if "features" in options else 100_000, **options)
    assert again.log_likelihood["total"] == pytest.approx(total, abs=1e-2)
    assert again.table(long=True)["se"].median() == pytest.approx(result.table(long=True)["se"].median(), rel=0.02)


def test_a_trace_twice_has_the_same_weights_and_smaller_errors(traces):
    for terms in ([ct.Term("eta", "tweet", features=["signed"])], [ct.Term("mu", "follow", per="shared")]):
        once = ct.fit(traces[0], terms).table()
        twice = ct.fit([traces[0]] * 2, terms).table()
        assert twice["value"].to_numpy() == pytest.approx(once["value"].to_numpy(), rel=0.01, abs=1e-3)
        assert twice["se"].to_numpy() * 2**0.5 == pytest.approx(once["se"].to_numpy(), rel=0.01)


def test_the_rich_model_is_fitted_again_and_held_out_from(traces):
    earlier = ct.fit(traces[:2])
    result = ct.fit(traces, earlier)
    assert result.converged and len(result.model.users) == 30 and result.model.fitted_until > 29
    assert "converged" in repr(result) and np.isfinite(result.bic)
    assert ct.fit(traces, "paper", solver="adam", validation=0.2, max_steps=3, prior=1, **KNOWN).steps == 3
    with pytest.raises(ct.CoevolveError, match=r"3 traces.*result\.traces"):
        ct.report(result)


def test_a_list_of_one_is_that_trace(traces):
    result = ct.fit(traces[:1], "paper", **KNOWN)
    assert result.trace is traces[0]
    torch.testing.assert_close(result.model.weights(), ct.fit(traces[0], "paper", **KNOWN).model.weights())


def test_a_checkpoint_knows_all_the_traces(traces, tmp_path):
    options = {"model": "paper", "checkpoint": tmp_path / "saved", "solver": "mm", "prior": 1, **KNOWN}
    ct.fit(traces, max_steps=2, **options)
    resumed = ct.fit(traces, **options)
    assert resumed.log_likelihood == ct.fit(traces, **options | {"checkpoint": None}).log_likelihood
    assert "Resumed" in repr(resumed)
    all_present = [replace(trace, awaited=trace.awaited[:0]) for trace in pooled(traces)]
    for other in (traces[0], traces[:2], [*traces[:2], traces[2].window(end=9)], all_present):
        with pytest.raises(ct.CoevolveError, match="other data"):
            ct.fit(other, **options)


def test_what_cannot_work_is_refused(traces):
    first = traces[0]
    in_seconds, in_milliseconds = (
        ct.read_trace([(time * scale, "tweet", "a", "a") for time in (1_700_000_000, 1_700_000_100)])
        for scale in (1, 1000)
    )
    for given, options, words in (
        ([], {}, "list of traces is empty"),
        ([first, "events.csv"], {}, "Expected a Trace, not str"),
        ([first, first.window(end=0)], {}, "window has no length"),
        ([first, replace(first, two_mode=True)], {}, "users and items"),
        ([in_seconds, in_milliseconds], {}, "different parts of a second"),
        ([first, community(6, 5, 2, x=np.sqrt)], {"features": ["x"]}, "more than one value of x"),
        ([first, replace(first, user_attributes=None)], {"features": ["x"]}, "Trace 2 has no feature x"),
        (traces, {"model": "neural"}, "several traces"),
    ):
        with pytest.raises(ct.CoevolveError, match=words):
            ct.fit(given, **options)
