"""Logs of users and items: ids do not collide, items do not act, and only items are targets."""

import numpy as np
import polars as pl
import pytest
from brute import Brute
from helpers import every_term, random_model
from hypothesis import given, settings
from hypothesis import strategies as st

import coevolve_torch as ct


def purchases(rows, seed=0, users=12, items=7):
    random = np.random.default_rng(seed)
    columns = {"user_id": random.integers(users, size=rows), "item_id": random.integers(items, size=rows)}
    return pl.DataFrame(columns | {"timestamp": np.sort(random.integers(3 * rows, size=rows)) / 4})


def test_the_layouts_that_say_so(tmp_path):
    jodie = "user_id,item_id,timestamp,state_label,comma_separated_list_of_features\n0,0,1,0,.1,.2\n1,0,2,0,.3,.4\n"
    for content in (jodie, "% bip positive\n0 0 1 1\n1 0 1 2\n", ",u,i,ts\n0,1,3,1\n1,2,3,2\n"):
        (tmp_path / "log").write_text(content)
        trace = ct.read_trace(tmp_path / "log")
        assert "2 users and 1 items" in repr(trace) and trace.event_counts()["retweet"] == 2
        assert not ct.read_trace(tmp_path / "log", two_mode=False).two_mode
    trace = ct.read_trace([(1, "retweet", "a", "a")], [("b", "a")], two_mode=True)
    ct.write_trace(trace, tmp_path / "kept")
    for one in (trace, ct.read_trace(tmp_path / "kept")):
        assert one.two_mode and one.users == ["a", "b", "item:a"] and one.edges.tolist() == [[1, 2]]


@pytest.mark.parametrize("per", ["user", "source", "shared"])
@given(st.integers(0, 10**6), st.booleans())
@settings(max_examples=3)
def test_the_likelihood_covers_pairs_of_a_user_and_an_item(per, seed, arrivals):
    trace = ct.read_trace(purchases(10, seed, 3, 3), tweets={"user": [0, 1], "time": [1, 2]}, arrivals=arrivals)
    trace = ct.read_trace(purchases(10, seed, 3, 3), arrivals=arrivals) if seed % 2 else trace
    model = random_model(trace, every_term(per, decay=0.7), seed)
    for process in model.processes:
        expected = Brute(model, trace).log_likelihood(process)
        assert model.log_likelihood(trace, process).item() == pytest.approx(expected, rel=1e-10), process


@pytest.mark.parametrize("name", ["rich", "paper"])
def test_a_saved_model_keeps_the_two_modes(name, tmp_path):
    trace = ct.read_trace(purchases(200, users=30))
    ct.fit(trace, name).model.save(tmp_path / "model")
    model = ct.load_model(tmp_path / "model")
    fake = ct.simulate(model, end=50).to_polars().filter(pl.col("kind") != "tweet")
    unmarked = ct.read_trace(trace.to_polars(), two_mode=False)
    for table in (fake, *(ct.predict(model, unmarked, process, k=50) for process in ("follow", "retweet"))):
        assert table.height and table["source"].str.starts_with("item:").all()
        assert not table["user"].str.starts_with("item:").any()
    assert ct.forecast(model, trace, 10, runs=5).users.filter(pl.col("retweets_mean") > 0).height <= 7
    with pytest.raises(ct.CoevolveError, match="two_mode=True"):
        model.log_likelihood(ct.read_trace(purchases(20), two_mode=False))


def test_evaluation_ranks_items_alone_and_users_alone():
    found = ct.evaluate(ct.read_trace(purchases(300, users=200, items=3)), network=True).metrics
    assert all(scores["average_rank"] <= 3 for scores in found["link"].values())
    found = ct.evaluate(ct.read_trace(purchases(300, users=3, items=200))).metrics
    assert all(scores["average_rank"] <= 3 for scores in found["activity"].values())
