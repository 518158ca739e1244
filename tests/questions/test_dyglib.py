"""The published protocol of link prediction."""

import numpy as np
import pytest
from helpers import SHARED, needs_reference_data

import coevolve_torch as ct
from coevolve_torch.questions.prediction import dyglib


def messages(rows=1500):
    random = np.random.default_rng(0)
    user = random.integers(40, size=rows)
    source = (user + random.geometric(0.25, rows) - 1) % 40
    return {"user": user, "source": source, "time": np.sort(random.integers(1000, size=rows))}


def test_the_measures_with_ties():
    # Thresholds 3, 2 and 1 have precisions 1, 3/4 and 4/7, and add 1, 2 and 1 of the 4 positives.
    found = dyglib.batch_measures(np.array([3.0, 2, 2, 1]), np.array([2.0, 1, 1, 0]))
    assert found == pytest.approx(((1 + 2 * 3 / 4 + 4 / 7) / 4, (4 + 2 * 3.5 + 2) / 16))


def test_every_late_row_meets_the_negatives_that_the_protocol_names(monkeypatch):
    rows, asked, scores = messages(), [], dyglib._scores
    monkeypatch.setattr(dyglib, "_scores", lambda *given: asked.append(given[2]) or scores(*given))
    found = ct.evaluate(trace := ct.read_trace(rows), "rich", protocol="dyglib", tol=1e-2)
    user, source, time = (column.reshape(3, -1) for column in asked[0][:3])
    late, pairs = rows["time"] > np.quantile(rows["time"], 0.85), rows["user"] * 40 + rows["source"]
    assert sorted(user[0] * 40 + source[0]) == sorted(pairs[late]) and (user[0] == source[0]).any()
    assert (user[1] == user[0]).all() and found.fit.trace.end == int(np.quantile(rows["time"], 0.7))
    for batch in (slice(0, 200), slice(200, None)):
        first, last = time[0, batch][[0, -1]] + trace.start
        allowed = set(pairs[rows["time"] <= first]) - set(pairs[(first <= rows["time"]) & (rows["time"] <= last)])
        drawn = user[2, batch] * 40 + source[2, batch]
        assert len(set(drawn) & allowed) == min(len(drawn), len(allowed))


def test_the_neural_model_learns_from_the_rows_before_the_first_cut_alone():
    rows, options = messages(), {"protocol": "dyglib", "max_steps": 1}
    later = rows["time"] > np.quantile(rows["time"], 0.7)
    changed = rows | {"source": np.where(later, rows["user"] ^ 7, rows["source"])}
    first, second = (ct.evaluate(ct.read_trace(one), "neural", **options) for one in (rows, changed))
    assert all(a.equal(b) for a, b in zip(first.model.parameters(), second.model.parameters(), strict=True))
    scores = first.metrics["dyglib"]["random"]
    assert scores["coevolve"]["average_precision"] > scores["edgebank"]["average_precision"] + 0.05


@needs_reference_data
def test_edgebank_has_its_published_score():
    trace = ct.read_trace(SHARED / "data/interactions/uci.txt.gz")
    anything = ct.build_model(trace, [ct.Term("rho", "retweet", per="shared")])
    scores = ct.evaluate(trace, anything, protocol="dyglib").metrics["dyglib"]["random"]
    assert scores["edgebank"]["average_precision"] == pytest.approx(0.762, abs=0.005)
    assert scores["coevolve"]["average_precision"] == pytest.approx(0.5, abs=0.001)
