"""The plan that torch builds is the compiled one, integer for integer."""

import numpy as np
import pytest
import torch
from helpers import every_term, paper, random_edges, random_model, random_trace

import coevolve_torch as ct
from coevolve_torch.signals.graph import feed_walk, link_join
from coevolve_torch.signals.streams import Streams
from coevolve_torch.support.devices import on_host
from coevolve_torch.trace import links


def arrays_in(thing, path, seen):
    """Every array that a part of a plan holds."""
    if isinstance(thing, torch.Tensor | np.ndarray):
        yield path, on_host(thing) if isinstance(thing, torch.Tensor) else thing
    elif isinstance(thing, tuple | list):
        for at, part in enumerate(thing):
            yield from arrays_in(part, f"{path}[{at}]", seen)
    elif getattr(thing, "__closure__", None):
        yield from arrays_in([cell.cell_contents for cell in thing.__closure__], path, seen)
    elif type(thing).__module__.startswith("coevolve_torch.signals") and id(thing) not in seen:
        seen.add(id(thing))
        for name, part in vars(thing).items():
            if not (isinstance(thing, Streams) and name == "continues"):
                yield from arrays_in(part, f"{path}.{name}", seen)


def indices(model, trace, way, monkeypatch, sources=None):
    monkeypatch.setenv("COEVOLVE_PLAN", way)
    plan = model.plan(trace)
    plan = plan if sources is None else plan.part(sources)
    value = sum(model.process_likelihood(plan, process)[0] for process in model.processes)
    assert (plan.history.columns is not plan.trace.columns) == (way == "torch")
    found = dict(arrays_in(list(plan._indexed.values()), "terms", set()))
    return found | dict(arrays_in(plan.history.network.spells, "spells", set())), value.item()


def assert_same(model, trace, monkeypatch, sources=None):
    (ours, value), (theirs, other) = (indices(model, trace, way, monkeypatch, sources) for way in ("compiled", "torch"))
    assert ours.keys() == theirs.keys() and sum(x.dtype.kind == "i" and x.size > 0 for x in ours.values()) > 10
    for name, values in ours.items():
        assert values.dtype == theirs[name].dtype, name
        if values.dtype.kind == "f":
            np.testing.assert_allclose(theirs[name], values, rtol=1e-12, atol=1e-12, err_msg=name)
        else:
            np.testing.assert_array_equal(theirs[name], values, err_msg=name)
    assert other == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize("per", ["user", "source", "shared", "pair"])
@pytest.mark.parametrize("seed", range(3))
def test_every_signal_with_ties_churn_history_and_gaps(seed, per, monkeypatch):
    monkeypatch.setattr(link_join, "_EXPANDED_AT_ONCE", 7)
    trace = random_trace(seed, 6, 80, late=seed == 1, gaps=[[9, 12], [20, 21.2]] if seed == 2 else None)
    model = random_model(trace, every_term(per, decay=0.7))
    assert_same(model, trace, monkeypatch, np.arange(len(trace.ids)) % 2 == 0 if seed == 1 else None)


@pytest.mark.parametrize("options", [{"features": "all"}, {"connections": "path"}, {"rhythm": "hour", "breaks": [9]}])
def test_changing_features_paths_and_schedules(options, monkeypatch):
    names = [f"u{n}" for n in range(6)] * 2
    trace = random_trace(4, 6, 80, table={"user": names, "time": [0] * 6 + list(range(5, 11)), "x": range(12)})
    known = {"retweet_decay": 1, "follow_decay": 1, "unfollow": True, "join": True, "leave": True}
    assert_same(random_model(trace, "paper", **known, **options), trace, monkeypatch)


def test_a_trace_large_enough_for_the_hosts_shortcuts(monkeypatch):
    edges = random_edges(6000, 7)
    edges[::5, 1] %= 20  # some hubs
    edges = np.unique(edges[edges[:, 0] != edges[:, 1]], axis=0)
    model = paper(6000, mu=1e-5, beta=0.05, alpha=0.01, rho=1e-5)
    trace = ct.simulate(model, edges=edges, max_events=120_000)
    assert len(trace.edges) > feed_walk._CHUNK
    assert_same(model, trace, monkeypatch)


def test_links_too_many_for_one_key_sort_alike(monkeypatch):
    trace = random_trace(0, 6, 80)
    given = (trace.kind, trace.user, trace.source, trace.edges, len(trace.ids))
    packed = links.link_changes(*given)
    monkeypatch.setattr(links, "_KEY_BITS", 0)
    np.testing.assert_array_equal(links.link_changes(*given), packed)
