"""Named statistics, against a replay of the log."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import random_rows

import coevolve_torch as ct
from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.statistics import block_of, parse_statistic


def values_of(texts, trace, asked):
    user, source, time = zip(*asked, strict=True)
    columns = (trace.positions(user), trace.positions(source), *trace.locate(np.array(time, float)))
    statistics = [statistic for text in texts for statistic in parse_statistic(text, trace)]
    return block_of(statistics, History(trace), Queries(*map(torch.tensor, columns))).numpy()


def replayed_voices(rows, edges, user, source, now):
    since, past = dict.fromkeys(edges, -math.inf), [row for row in rows if row[0] < now]
    for time, kind, a, b in past:
        if kind == "follow":
            since[a, b] = time
        elif kind == "unfollow":
            since.pop((a, b), None)
        elif kind == "leave":
            since = {link: began for link, began in since.items() if a not in link}
    posts = [(time, a) for time, kind, a, b in past if kind in ("tweet", "retweet") and b == source]
    return len({a for time, a in posts if since.get((user, a), math.inf) < time})


@pytest.mark.parametrize("plan", ["auto", "torch"])
@pytest.mark.parametrize("churn", [False, True])
def test_voices_equal_a_replay(churn, plan, monkeypatch):
    monkeypatch.setenv("COEVOLVE_PLAN", plan)
    rows, edges = random_rows(3, users=8, events=400, churn=churn)
    trace = ct.read_trace(rows, edges, strict=True)
    times = [row[0] for row in rows[::25]] + [rows[-1][0] + 1]
    asked = list(itertools.product(trace.users, trace.users, times))
    voices, exposure = values_of(["voices", "exposure(1e6)"], trace, asked).T
    expected = [replayed_voices(rows, edges, *pair) for pair in asked]
    assert max(expected) > 1 and voices == pytest.approx(np.log1p(expected))
    assert ((voices > 0) == (exposure > 0)).all()


def test_the_acting_users_column():
    users = {"user": [*"aabc"], "time": [0, 5, 0, 0], "age": [20, 21, 30, None], "team": [*"xyyx"]}
    trace = ct.read_trace([(0, "retweet", "a", "b"), (9, "retweet", "b", "a")], users=users)
    found = values_of(["user(age)", "user(team)"], trace, [("a", "b", 1), ("a", "b", 6), ("b", "a", 1), ("c", "a", 1)])
    assert found.tolist() == [[20, 0], [21, 1], [30, 1], [0, 0]]
    assert parse_statistic("user(team)", trace)[0].name == "user(team=y)"
    with pytest.raises(ct.CoevolveError, match="the same for all"):
        ct.effects(trace, "retweet", ["user(age)"])


def test_a_statistic_says_how_it_fades_and_who_misspelt_it():
    trace = ct.read_trace([(0, "retweet", "a", "b"), (9, "retweet", "b", "a")])
    assert parse_statistic("own(2)", trace)[0].fading == ("own", math.log(2) / 2)
    assert parse_statistic("voices", trace)[0].fading is None
    with pytest.raises(ct.CoevolveError, match=r"^An effect cannot be 'voice'\. Did you mean voices\?"):
        parse_statistic("voice", trace)
    with pytest.raises(ct.CoevolveError, match=r"^What Tiring reads cannot be 'exposur'\. Did you mean exposure\?"):
        parse_statistic("exposur(1d)", trace, role="What Tiring reads")
