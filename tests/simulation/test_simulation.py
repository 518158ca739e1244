"""The simulator against published counts, a plain sampler, and the likelihood."""

import numpy as np
import polars as pl
import pytest
import scipy.stats
import torch
from helpers import every_term, paper, random_edges, random_model
from ogata import ogata_counts

import coevolve_torch as ct
from coevolve_torch.simulation import simulator
from coevolve_torch.support.errors import CoevolveWarning
from coevolve_torch.support.messages import for_command


def assert_rescales(model, traces):
    """Pooled over traces, each process's integrated gaps are unit exponential."""
    found = [ct.check_residuals(model, trace).gaps for trace in traces]
    for process in model.processes:
        gaps = np.concatenate([one[process] for one in found])
        assert len(gaps) > 25, process
        assert scipy.stats.kstest(gaps, "expon").pvalue > 1e-3, process
        assert abs(gaps.mean() - 1) < 4 / np.sqrt(len(gaps)), process


def assert_scores_vanish(model, trace):
    """At the true weights, each term's events match its compensator: a check of who acts, and not only of when."""
    model.zero_grad()
    model.log_likelihood(trace).backward()
    expected = dict(ct.explain(model, trace).terms.select("term", "events").iter_rows())
    for name, table in model.tables.items():
        for part in table.raw.grad.chunk(2):
            assert abs(part.sum().item()) / 2 < 4 * np.sqrt(expected[name] + 1), name


def test_counts_match_the_authors_simulator():
    model = paper(100, "own", eta=1, beta=0.05, mu=0.001, alpha=0.1)
    counts = np.array([list(ct.simulate(model, end=40, seed=seed).event_counts().values())[:3] for seed in range(200)])
    means, deviations = np.array([[3991, 429.8, 393.2], [67, 35.2, 16.9]])
    assert (np.abs(counts.mean(0) - means) < 3 * deviations * np.sqrt(2 / 200)).all()


@pytest.mark.parametrize("trigger", ["exposure", "own"])
def test_agrees_with_ogata(trigger):
    table = ct.draw_parameters(6, eta=(0.3, 1), beta=(0.1, 0.5), mu=(0, 0.02), alpha=(0, 0.8), rho=(0, 0.02))
    model, edges = (
        ct.paper_model(table, retweet_decay=2, follow_decay=0.7, trigger=trigger),
        [(1, 0), (2, 1), (3, 2), (0, 3)],
    )
    ours = []
    for seed in range(250):
        trace = ct.simulate(model, end=8, edges=edges, seed=seed)
        ours.append(
            [*np.bincount(trace.kind, minlength=3), *np.bincount(trace.kind[trace.source == 0], minlength=3)[1:]]
        )
    theirs = [ogata_counts(table, (2, 0.7), trigger, edges, 8, seed) for seed in range(250)]
    assert scipy.stats.mannwhitneyu(ours, theirs).pvalue.min() > 0.002


@pytest.mark.parametrize("trigger", ["exposure", "own"])
def test_time_rescaling_passes_for_the_true_model_and_fails_for_a_wrong_decay(trigger):
    model = paper(100, trigger, (2.0, 0.5), rho=(0, 1e-3), mu=(0, 5e-4))
    trace = ct.simulate(model, end=80, edges=random_edges(100, 3), seed=2)
    assert_rescales(model, [trace])
    assert_scores_vanish(model, trace)
    tests = ct.check_residuals(model, trace, users=8).tests.filter(
        pl.col("user").is_not_null() & (pl.col("events") > 0)
    )
    assert tests.height > 16 and tests["p_value"].min() > 1e-3
    wrong = paper(100, trigger, (0.7, 0.5), rho=(0, 1e-3), mu=(0, 5e-4))
    assert ct.check_residuals(wrong, trace).tests.filter(process="retweet")["p_value"][0] < 1e-6


@pytest.mark.parametrize(
    ("per", "timed"), [("user", False), ("source", False), ("shared", False), ("user", True), ("source", True)]
)
def test_every_signal_on_every_process(per, timed):
    users, random = [str(n) for n in range(200)], np.random.default_rng(0)
    table = {"user": users * 2, "time": np.repeat([0, 30], 200), "x": random.exponential(size=400)}
    cast = ct.read_trace([], random_edges(100, 4), table, start=0, end=1)
    model = random_model(cast, every_term(per, decay=1.5, features=["x"] if timed else ()))
    sizes = {"constant": 2e-4, "followers": 0.02, "pair": 0.1, "reverse": 0.1, "source": 5e-4, "user": 5e-4}
    alone = {"constant": 0.4, "user": 0.1, "source": 0.1, "everyone": 1e-3, "idle": 0.6}
    for term in model.terms:
        size = sizes[term.heard_by] if term.process in ("retweet", "follow") else alone.get(term.heard_by, 0.3)
        factor = {"leave": 0.018, "join": 2.5, "unfollow": 0.08}.get(term.process, 1) / (1 + timed / 2)
        model.tables[term.name].scale.mul_(size * factor)
    options = {"edges": random_edges(100, 4), "users": table, "newcomers": users[100:]}
    trace = ct.simulate(model, end=60, **options)
    assert trace.stop_reason == "end"
    assert_rescales(model, [trace])
    assert_scores_vanish(model, trace)


@pytest.mark.parametrize("connections", ["pair", "path"])
def test_connections_rhythm_and_ages(connections):
    hour, edges = 3600, random_edges(80, 3)
    seen = ct.simulate(
        paper(80, decays=(1 / hour,) * 2, eta=1 / hour, beta=0.1 / hour, mu=0, alpha=0), end=20 * hour, edges=edges
    )
    rows = [row[:4] for row in seen.to_polars().iter_rows()] + [(hour, "join", "late", "late")]
    decays = {f"{process}_decay": 1 / hour for process in ("retweet", "follow", "join", "leave")}
    options = {"connections": connections, "rhythm": "hour", "breaks": [30 * hour], "join": True, "leave": True}
    model = random_model(ct.read_trace(rows, edges), "paper", **options, **decays)
    for name, size in {
        "eta": 1,
        "beta": 0.15,
        "rho": 3e-3,
        "mu": 1e-3,
        "alpha": 0.05,
        "epsilon": 2,
        "theta": 0.02,
        "pi": 0.03,
        "psi": 0.01,
    }.items():
        model.tables[name].scale.mul_(size / hour)
    trace = ct.simulate(model, end=45 * hour, edges=edges, newcomers=300)
    assert_rescales(model, [trace])
    assert_scores_vanish(model, trace)


def test_parents_explain_their_children(small):
    trace = small[1]
    child = np.flatnonzero(trace.parent >= 0)
    parent = trace.parent[child]
    assert (trace.parent[trace.kind == 1] >= 0).all() and (trace.parent[trace.kind == 0] < 0).all()
    assert (trace.time[parent] < trace.time[child]).all() and (trace.source[parent] == trace.source[child]).all()
    for event in child[::40]:
        assert ct.to_scipy(trace, trace.time[trace.parent[event]])[trace.user[event], trace.user[trace.parent[event]]]


def test_a_seed_fixes_the_trace_and_each_rule_stops_it(small):
    model, trace = small
    assert ct.simulate(model, end=60, seed=1).to_polars().equals(trace.to_polars())
    assert not ct.simulate(model, end=60, seed=2).to_polars().equals(trace.to_polars())
    assert (trace.stop_reason, trace.start, trace.end) == ("end", 0, 60)
    short = ct.simulate(model, end=60, max_events=100, seed=1)
    assert (short.stop_reason, len(short), short.end) == ("max_events", 100, short.time[-1])
    sparse = ct.simulate(model, sparsity=0.05)
    assert (sparse.stop_reason, sparse.event_counts()["follow"]) == ("sparsity", 177)
    assert ct.simulate(paper(eta=0, mu=0), max_events=5).stop_reason == "silence"
    with pytest.raises(ct.CoevolveError, match="rule to stop"):
        ct.simulate(model)


@pytest.mark.parametrize(
    ("module", "limit", "reason"),
    [(simulator.Simulator, "event_limit", "event_limit"), (simulator, "_MAX_CHAINS", "explosion")],
)
def test_an_explosion_leaves_a_valid_trace_and_says_why(module, limit, reason, monkeypatch):
    monkeypatch.setattr(module, limit, 20_000)
    with pytest.warns(CoevolveWarning, match="exploding"):
        trace = ct.simulate(paper(beta=1e12), end=100, edges=random_edges(60, 5))
    assert trace.stop_reason == reason and "exploding" in repr(trace)
    assert (np.diff(trace.time) > 0).all() and trace.end < 100
    assert len(ct.read_trace(trace.to_polars(), random_edges(60, 5), strict=True)) == len(trace)


def test_newcomers_are_one_id_or_any_collection_and_a_bare_number_is_a_count():
    rows = [(0, "tweet", 1, 1), (1, "join", 2, 2), (2, "retweet", 2, 1)]
    decays = {f"{process}_decay": 1 for process in ("retweet", "follow", "join")}
    model = random_model(ct.read_trace(rows), "paper", join=True, **decays)

    def joined(newcomers):
        trace = ct.simulate(model, max_events=10_000, users=[1, 2, 12, 21], newcomers=newcomers)
        assert trace.stop_reason == "newcomers" and for_command(trace.notes[-1]).endswith("simulation.newcomers.")
        return trace.to_polars().filter(kind="join")["user"].to_list()

    for several in ([21, "12", 21], np.array([21, 12]), pl.Series(["21", "12"]), torch.tensor([21, 12])):
        assert joined(several) == ["21", "12"]
    assert joined("12") == joined(np.str_("12")) == ["12"]
    assert joined(2) == joined(np.int64(2)) == ["new0", "new1"]
    with pytest.raises(ct.CoevolveError, match="Set join=True"):
        ct.simulate(paper(), end=1, newcomers=np.array([1, 2]))


def test_progress_gets_the_events_and_the_time_so_far():
    calls = []
    trace = ct.simulate(paper(600, mu=1e-6), max_events=40_000, progress=lambda *given: calls.append(given))
    assert len(calls) > 1 and calls == sorted(calls) and calls[-1] == (40_000, trace.end)


def test_results_do_not_depend_on_the_thread_count():
    model, found, before = paper(3000, mu=1e-5), [], torch.get_num_threads()
    trace = ct.simulate(model, max_events=150_000, edges=random_edges(3000, 10))
    for threads in (1, 3):
        torch.set_num_threads(threads)
        found.append(
            (
                ct.forecast(model, trace, 0.1, runs=4).users,
                ct.fit(trace, "paper", retweet_decay=1, follow_decay=1).model.weights(),
            )
        )
    torch.set_num_threads(before)
    assert found[0][0].equals(found[1][0])
    torch.testing.assert_close(found[0][1], found[1][1], rtol=1e-12, atol=0)
