"""Futures that share one pass over the past, against futures that each act it out in the event loop."""

import numpy as np
import pytest
import scipy.stats
from helpers import every_term, paper, random_edges, random_model, random_trace

import coevolve_torch as ct
from coevolve_torch.simulation import past
from coevolve_torch.simulation.simulator import Simulator

RUNS = 1500
ONES = np.ones(6)


def counts(futures, middle):
    """Of each kind: by whether it is early, and by the parity of its user and of its source."""
    found = []
    for future in futures:
        events = future.events
        cell = 8 * events.kind + 4 * (events.time < middle) + 2 * (events.user % 2) + events.source % 2
        found.append(np.bincount(cell, minlength=48))
    return np.array(found)


def assert_alike(ours, theirs, least_cells):
    is_common = (ours + theirs).sum(0) > 100
    assert is_common.sum() >= least_cells
    tested = scipy.stats.ttest_ind(ours[:, is_common], theirs[:, is_common])
    assert tested.pvalue.min() > 0.01 / is_common.sum()


@pytest.mark.parametrize("per", ["user", "source", "pair"])
def test_every_signal_leaves_the_same_offspring(per, monkeypatch):
    """The past has ties, ended links, joins and leaves. It is sampled, and drawn from in several passes."""
    monkeypatch.setattr(past, "_SAMPLED_PARENTS", 5)
    monkeypatch.setattr(past, "_POOLED_CANDIDATES", 2000)
    monkeypatch.setattr(past, "_FIRST_CANDIDATES", 1)
    trace = random_trace(3, users=12, events=60)
    terms = [term for term in every_term(per, decay=0.2) if term.process != "join"]
    simulator = Simulator(random_model(trace, terms, scale=0.004), trace, 2.0)
    shared = counts(simulator.runs([0], RUNS, 10**4, ONES), simulator.begin + 1)
    alone = counts((simulator.run(seed, 10**4) for seed in range(RUNS)), simulator.begin + 1)
    assert_alike(shared, alone, least_cells=20)


def test_a_run_leaves_nothing_behind_for_the_next():
    """Here every list of followers outgrows its room, and the table of links is made anew."""
    model = paper(60, mu=0.2, beta=0.002, zeta=0.02, nu=0.05)
    trace = ct.simulate(model, end=0.2, edges=random_edges(60, 2))
    used = Simulator(model, trace, 8.0)
    follows = [np.sum(future.events.kind == 2) for future in used.runs([1], 3, 10**6, ONES)]
    assert min(follows) > 2000
    again, fresh = (next(each.runs([0], 1, 10**6, ONES)).events for each in (used, Simulator(model, trace, 8.0)))
    np.testing.assert_array_equal(again, fresh)


def test_borrowed_weights_get_the_calendar_of_their_own_time():
    hour = 3600
    steady = paper(20, decays=(1 / hour,) * 2, eta=1 / hour, beta=0.05 / hour, mu=0.01 / hour, alpha=0)
    trace = ct.simulate(steady, end=100 * hour, edges=random_edges(20, 3))
    model = random_model(
        trace, [ct.Term("daily", "tweet", "baseline", "user", schedule=ct.Schedule("hour"))], scale=1 / hour
    )
    earlier = trace.window(end=31 * hour)
    borrowing = Simulator(model, earlier, 5 * hour, like=Simulator(model, trace, hour))
    ours, fresh = (
        next(each.runs([0], 1, 10**6, ONES)).events for each in (borrowing, Simulator(model, earlier, 5 * hour))
    )
    assert len(fresh.time) > 20
    np.testing.assert_array_equal(ours, fresh)


def test_a_past_that_leaves_too_many_is_refused():
    model = paper(20, decays=(1e-6, 1e-6), beta=1e-4)
    trace = ct.simulate(model, end=5, edges=random_edges(20, 4))
    with pytest.raises(ct.CoevolveError, match="Shorten the horizon"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(past, "_MOST_CANDIDATES", 1000)
        next(Simulator(model, trace, 1e6).runs([0], 2, 10, ONES))
