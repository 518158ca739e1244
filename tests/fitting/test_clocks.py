"""Gaps, coarse clocks and durations, as they bear on what is learned."""

import ast
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from helpers import paper, random_edges

import coevolve_torch as ct

EDGES = random_edges(100, 4)


@pytest.fixture(scope="module")
def events():
    model = paper(100, beta=(0.03, 0.1), mu=(1e-4, 3e-4), alpha=(0.005, 0.02))
    return ct.simulate(model, end=70, edges=EDGES, seed=1).to_polars().select("time", "kind", "user", "source")


def test_a_declared_gap_of_a_million_time_constants_leaves_the_decays(events):
    whole = ct.fit(ct.read_trace(events, EDGES), "paper")
    late = events.with_columns(pl.col("time") + 1e6 * (pl.col("time") > 35))
    declared, silent = ct.read_trace(late, EDGES, gaps=[(35, 35 + 1e6)]), ct.read_trace(late, EDGES)
    result = ct.fit(declared, "paper")
    assert result.decays == pytest.approx(whole.decays, rel=0.1)
    assert ct.fit(silent, "paper").decays != pytest.approx(whole.decays, rel=0.1)
    assert ct.check_residuals(result.model, declared).tests["p_value"].min() > 0.001
    assert " gaps=[[34.9" in repr(silent) and "gaps=" not in repr(declared)


def test_the_setting_that_a_silence_suggests_can_be_pasted(events):
    dated = events.with_columns(time=(1.7e9 + 3600 * (pl.col("time") + 500 * (pl.col("time") > 35))).cast(pl.Int64))
    summary = repr(ct.read_trace(dated, EDGES))
    assert "from 2023-11-14 22:1" in summary and "silent for 20.8 days" in summary
    gap = ast.literal_eval(summary.split(" gaps=")[1])[0]
    trace = ct.read_trace(dated, EDGES, gaps=[gap])
    assert "silent" not in repr(trace) and trace.observed == pytest.approx(70 * 3600, rel=0.01)
    assert sum(trace.event_counts().values()) == len(events)


def test_nights_are_not_taken_for_outages():
    random = np.random.default_rng(0)
    time = np.sort(random.integers(40, size=5000) * 24 + random.uniform(9, 17, 5000))
    assert "silent" not in repr(ct.read_trace([(t, "tweet", "a", "a") for t in time]))


def test_gaps_are_stored_and_bad_ones_refused(events, tmp_path):
    trace = ct.read_trace(events, EDGES, gaps=[(20, 30), (25, 31), (5, 6)])
    ct.write_trace(trace, tmp_path)
    assert ct.read_trace(tmp_path).gaps == trace.gaps == ((5, 6), (20, 31))
    for gaps in ([(3, 2)], [(1, 2, 3)], 5):
        with pytest.raises(ct.CoevolveError, match="A gap is"):
            ct.read_trace(events, EDGES, gaps=gaps)
    with pytest.raises(ct.CoevolveError, match="whole window"):
        ct.fit(ct.read_trace(events, EDGES, gaps=[(-1, 100)]))


@pytest.mark.parametrize("tick", [0.002, 0.1, 1, 10])
def test_a_decay_is_right_or_said_to_be_beyond_the_clock(events, tick):
    result = ct.fit(ct.read_trace(events.with_columns((pl.col("time") / tick).floor() * tick), EDGES), "paper")
    said = any("retweets after posts seen in her feed cannot be told on this clock" in note for note in result.notes)
    assert said == (tick > 0.01)
    assert said or result.decays["retweet"] == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("scale", [1, 1000])
def test_durations_as_people_write_them(events, scale):
    trace = ct.read_trace(events.with_columns(time=((1.7e9 + 3600 * pl.col("time")) * scale).cast(pl.Int64)), EDGES)
    model = ct.fit(trace, "paper", retweet_decay=1 / 3600 / scale, follow_decay=1 / 3600 / scale).model
    for horizon in ("1.5h", "90 minutes", "1h30m", timedelta(minutes=90), np.timedelta64(90, "m"), 5400 * scale):
        found = ct.forecast(model, trace, horizon, runs=2, calibrate=False)
        assert found.horizon == 5400 * scale and "Forecast of 90 minutes" in repr(found)
    for horizon in ("1M", "soon", "-1d", "0s"):
        with pytest.raises(ct.CoevolveError, match="7d or 12h"):
            ct.forecast(model, trace, horizon)
    with pytest.raises(ct.CoevolveError, match="not dates"):
        ct.forecast(model, ct.read_trace(events, EDGES), "1d")
