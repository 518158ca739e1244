"""Waits until a user's next event, against closed forms."""

from unittest.mock import Mock

import numpy as np
import pytest
import scipy.integrate

import coevolve_torch as ct
from coevolve_torch.questions.forecasting.waits import waits
from coevolve_torch.support.errors import CoevolveWarning

RUNS = 3000
SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)


def star(eta, beta=0.0):
    """b follows a, who tweeted at 4 and 5."""
    table = {"user": list("abc"), "eta": eta, "beta": [beta, 0, 0], "mu": [0] * 3, "alpha": [0] * 3}
    trace = ct.read_trace([(4, "tweet", "a", "a"), (5, "tweet", "a", "a")], [("b", "a")], start=0, end=5.5)
    return ct.paper_model(table, retweet_decay=1, follow_decay=1), trace


def assert_distribution(row, cdf, horizon):
    def is_near(found, share):
        return abs(found - share) <= 3.5 * np.sqrt(share * (1 - share) / RUNS)

    assert is_near(row["probability"], cdf(horizon))
    for share in SHARES:
        wait = row[f"wait_{100 * share:g}%"]
        assert wait is None if share > row["probability"] else is_near(cdf(wait), share)


def test_a_poisson_wait_is_exponential():
    model, trace = star([1.0, 0.2, 0])
    table = waits(model, trace, ["b", "c", "a", "b"], 2, runs=RUNS)
    assert table["user"].to_list() == ["b", "c", "a", "b"]
    for row, rate in zip(table.to_dicts(), (0.2, 0, 1, 0.2), strict=True):
        assert_distribution(row, lambda wait, rate=rate: 1 - np.exp(-rate * wait), 2)


@pytest.mark.parametrize("eta", [0.0, 0.6])
def test_a_hawkes_wait_counts_the_past_and_what_others_will_do(eta):
    beta = 0.9
    model, trace = star([eta, 0.3, 0], beta)

    def retweeted(wait):
        of_past = beta * (np.exp(-1.5) + np.exp(-0.5)) * (1 - np.exp(-wait))
        of_future, _ = scipy.integrate.quad(lambda age: 1 - np.exp(-beta * (1 - np.exp(-age))), 0, wait)
        return 1 - np.exp(-of_past - eta * of_future)

    assert_distribution(waits(model, trace, "b", 3, process="retweet", runs=RUNS).to_dicts()[0], retweeted, 3)
    row = waits(model, trace, "b", 3, runs=RUNS).to_dicts()[0]
    assert_distribution(row, lambda wait: 1 - (1 - retweeted(wait)) * np.exp(-0.3 * wait), 3)


def test_a_fit_is_run_at_its_recent_level():
    times = np.concatenate([np.arange(0, 50, 0.1), np.arange(50, 100, 1.0)])
    trace = ct.read_trace([(time, "tweet", "a", "a") for time in times], end=100)
    result, called = ct.fit(trace, [ct.Term("eta", "tweet", "baseline")]), Mock()
    plain = waits(result, trace, None, 10, quantiles=0.5, calibrate=False, progress=called)
    assert plain["wait_50%"][0] == pytest.approx(np.log(2) / 5.5, rel=0.15) and called.call_count == 1000
    recent = waits(result, trace, None, 10, quantiles=0.5)
    assert recent["wait_50%"][0] > 2.5 * plain["wait_50%"][0]
    assert recent.equals(waits(result, trace, None, 10, quantiles=0.5))


def test_bad_wishes_are_refused_and_short_runs_are_warned_of():
    model, trace = star([1.0, 0.2, 0])
    wishes = [({"users": "z"}, "not a user"), ({"process": "unfollow"}, "process cannot be")]
    wishes += [({"quantiles": 50}, "between 0 and 1"), ({"horizon": -1}, "horizon"), ({"runs": 1}, "2 runs")]
    for wish, cause in wishes:
        with pytest.raises(ct.CoevolveError, match=cause):
            waits(model, trace, **({"users": "a", "horizon": 1} | wish))
    with pytest.warns(CoevolveWarning, match="stopped early"):
        waits(model, trace, "b", 50, runs=5, max_events=2)
    assert waits(model, trace, [], 1, runs=2).is_empty()
