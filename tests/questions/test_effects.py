"""The table of effects, against a conditional logit that is built by replaying the log, and against statsmodels."""

import math
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from helpers import random_rows
from statsmodels.discrete.conditional_models import ConditionalLogit

import coevolve_torch as ct
from coevolve_torch.questions.effects import choices
from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries
from coevolve_torch.support.progress import showing

FLOOR = {f"u{n}": [1, 2, 2, None, 3, 1, None, 3][n] for n in range(8)}
TEAM = {name: "abc"[n % 3] for n, name in enumerate(FLOOR)}
USERS = {
    "user": list(FLOOR),
    "floor": ["NA" if v is None else str(v) for v in FLOOR.values()],
    "team": [*TEAM.values()],
}
TERMS = [
    *("linked_back", "repeat", "reciprocal", "followers", "followees", "transitive", "cyclic", "shared_followees"),
    *("shared_followers", "exposure(3)", "own(3)", "buzz(3)", "same(floor)", "difference(floor)", "source(team)"),
]


def replayed(rows, edges, process, start):
    """For each event: who acts, and the statistics of the chosen source and then of the others at risk."""
    joins, sets = {row[2]: row[0] for row in rows if row[1] == "join"}, []
    retweeted_after_leaving = any(
        r[1] == "retweet" and r[0] >= start and any(e[1:3] == ("leave", r[3]) and e[0] < r[0] for e in rows)
        for r in rows
    )
    for now, kind, u, chosen in rows:
        if kind != process or now < start:
            continue
        past, since = [row for row in rows if row[0] < now], dict.fromkeys(edges, -math.inf)
        for time, what, a, b in past:
            since |= {(a, b): time} if what == "follow" else {}
            since.pop((a, b) if what == "unfollow" else None, None)
        gone = {row[2] for row in past if row[1] == "leave"}
        links = {pair: time for pair, time in since.items() if not gone & set(pair)}
        out, into = ({v: {p[1 - end] for p in links if p[end] == v} for v in FLOOR} for end in (0, 1))

        def statistics(s, u=u, now=now, past=past, links=links, out=out, into=into):
            posts = [(0.5 ** ((now - t) / 3), t, k, a) for t, k, a, b in past if k in ("tweet", "retweet") and b == s]
            known = None not in (FLOOR[u], FLOOR[s])
            counts = [len(into[s]), len(out[s]), len(out[u] & into[s]), len(out[s] & into[u])]
            counts += [len(out[u] & out[s]), len(into[u] & into[s])]
            counts += [sum(w for w, t, _, a in posts if links.get((u, a), math.inf) < t)]
            counts += [sum(w for w, _, k, a in posts if (k, a) == ("retweet", u)), sum(post[0] for post in posts)]
            flags = [(s, u) in links, *(any(r[1:] == ("retweet", *pair) for r in past) for pair in ((u, s), (s, u)))]
            columns = [known and FLOOR[u] == FLOOR[s], abs(FLOOR[u] - FLOOR[s]) if known else 0]
            return [*flags, *np.log1p(counts), *columns, TEAM[s] == "b", TEAM[s] == "c"]

        absent = set() if process == "retweet" and retweeted_after_leaving else gone
        able = [s for s in FLOOR if s not in (u, chosen, *absent) and joins.get(s, -math.inf) <= now]
        able = [s for s in able if process == "retweet" or (s in out[u]) == (process == "unfollow")]
        sets.append((u, np.array([statistics(s) for s in (chosen, *able)], float)))
    return sets


@pytest.mark.parametrize("process", ["retweet", "follow", "unfollow"])
def test_effects_equal_a_replayed_conditional_logit(process):
    rows, edges = random_rows(1, users=8, events=900, churn=False)
    late = max(row[0] for row in rows if "u7" in row[2:]) * 0.8
    rows = [row for row in rows if "u7" not in row[2:] or row[0] <= late or (row[1], row[3]) == ("retweet", "u7")]
    rows, edges = [r for r in rows if "u6" not in r[2:]], [e for e in edges if "u6" not in e]
    rows = sorted([*rows, (late + 0.1, "leave", "u7", "u7"), (40.0, "join", "u6", "u6")], key=lambda row: row[0])
    trace, sets = ct.read_trace(rows, edges, USERS, start=10, strict=True), replayed(rows, edges, process, 10)
    found, size = ct.effects(trace, process, TERMS), len(TERMS) + 1

    def scores(weights):
        return np.array([x[0] - scipy.special.softmax(x @ weights) @ x for _, x in sets])

    estimate = scipy.optimize.root(lambda weights: scores(weights).sum(0), np.zeros(size), tol=1e-12).x
    assert found.table["estimate"].to_numpy() == pytest.approx(estimate, abs=1e-7)
    likelihood = sum(scipy.special.log_softmax(x @ estimate)[0] for _, x in sets)
    assert (found.log_likelihood, found.aic) == pytest.approx((likelihood, 2 * size - 2 * likelihood), abs=1e-7)
    assert found.events == len(sets) and "2 users have no floor" in repr(found)

    sets = [one for one in sets if len(one[1]) > 1]
    chosen, groups = zip(*((at == 0, n) for n, (_, x) in enumerate(sets) for at in range(len(x))), strict=True)
    theirs = ConditionalLogit(np.array(chosen, float), np.vstack([x for _, x in sets]), groups=np.array(groups))
    assert theirs.loglike(estimate) == pytest.approx(likelihood) and np.abs(theirs.score(estimate)).max() < 1e-6
    covariance = np.linalg.inv(-theirs.hessian(estimate))
    assert found.table["se"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)

    few = ct.effects(trace, process, TERMS[:1] + TERMS[3:5])  # clustered errors need more users than effects
    sets = [(u, x[:, [0, 3, 4]]) for u, x in sets]
    each, who = scores(few.table["estimate"].to_numpy()), np.array([u for u, _ in sets])
    bread = scipy.optimize.approx_fprime(few.table["estimate"].to_numpy(), lambda weights: scores(weights).sum(0))
    parts = np.array([each[who == u].sum(0) for u in set(who)]) @ np.linalg.inv(bread)
    clustered = np.sqrt((parts**2).sum(0) * len(parts) / (len(parts) - 1))
    assert few.table["se_clustered"].to_numpy() == pytest.approx(clustered, rel=1e-4)


def test_paths_through_hubs():
    random = np.random.default_rng(0)
    linked = random.random((300, 300)) < 0.005
    linked[:2], linked[:, 2:4] = random.random((2, 300)) < 0.9, random.random((300, 2)) < 0.9
    np.fill_diagonal(linked, False)
    history = History(ct.read_trace([], np.argwhere(linked), {"user": range(300)}, start=0, end=1))
    user, source = (torch.tensor(end.ravel()).int() for end in np.indices(linked.shape))
    ends = {"user": linked.astype(int), "source": linked.T.astype(int)}
    for order in (slice(None), random.permutation(len(user))):
        pairs = Queries(user[order], source[order], 0.0 * user, 0 * user)
        for a, b in ((a, b) for a in ends for b in ends):
            assert (history.paths(a, b, pairs).numpy() == (ends[a] @ ends[b].T).ravel()[order]).all()


TRUTH = {"repeat": 3.0, "reciprocal": 1.5, "same(floor)": 0.7}


def simulated(seed, users=60, events=400):
    random, rows = np.random.default_rng(seed), []
    floor, met = random.integers(4, size=users), np.zeros((users, users))
    for time, user in enumerate(random.integers(users, size=events)):
        score = np.column_stack([met[user], met[:, user], floor == floor[user]]) @ [*TRUTH.values()]
        source = np.argmax(score + random.gumbel(size=users) - 1e9 * (np.arange(users) == user))
        met[user, source] = 1
        rows.append((time, "retweet", user, source))
    return ct.read_trace(rows, users={"user": range(users), "floor": floor})


def test_intervals_cover_with_whole_and_with_sampled_risk_sets():
    errors = {"all": [], 8: []}
    for seed in range(100):
        trace = simulated(seed)
        for sample, found in errors.items():
            table = ct.effects(trace, "retweet", list(TRUTH), sample=sample, seed=seed).table
            found.append((table["estimate"].to_numpy() - [*TRUTH.values()]) / table["se"].to_numpy())
    for z in map(np.array, errors.values()):
        assert 0.91 < np.mean(np.abs(z) < 1.96) < 0.98 and np.abs(z.mean(0)).max() < 0.3
    assert "sampled" in repr(ct.effects(trace, sample=8))


@pytest.mark.parametrize("process", ["retweet", "follow", "unfollow"])
def test_a_large_sample_nears_the_whole_and_streaming_changes_nothing(process, monkeypatch):
    trace, terms = ct.read_trace(*random_rows(2, users=8, events=900, churn=False)), ["followers", "repeat", "buzz(2)"]
    whole, sampled = (ct.effects(trace, process, terms, sample=sample).table for sample in ("all", 400))
    assert ((whole["estimate"] - sampled["estimate"]).abs() < 0.3 * whole["se"]).all()
    monkeypatch.setattr(choices, "_PAIRS_AT_ONCE", 500)
    kept = ct.effects(trace, process, terms, sample=5).table
    assert ct.effects(trace, process, terms, sample=5, memory="10KB").table.equals(kept)


def test_what_cannot_be_estimated_is_named():
    rows = simulated(0).to_polars()
    n = np.arange(60)
    tastes = {"user": n, "odd": n % 2, "a": n % 7, "b": n % 5, "sum": 2 * (n % 7) - n % 5, "mixed": n % 7 - n % 2}
    trace = ct.read_trace(rows.drop("kind"), users=tastes)
    only_odd = ct.read_trace(rows.filter(rows["source"].cast(int) % 2 == 1), users=tastes)
    for log, terms, message in (
        (trace, ["linked", "reciprocal", "repeat"], "repeat is collinear with linked: .* Leave repeat out"),
        (trace, ["source(a)", "repeat", "source(b)", "source(sum)"], r"collinear with source\(a\) and source\(b\):"),
        (trace, ["repeat", "activity(5)"], r"activity\(5\) is the same for all"),
        (only_odd, ["repeat", "source(odd)"], r"perfect separation by source\(odd\): .* Leave"),
        (only_odd, ["source(a)", "repeat", "source(mixed)"], r"separation by source\(mixed\), with source\(a\):"),
        (trace, ["reciprocity"], "Did you mean reciprocal"),
        (trace, ["same(od)"], "Did you mean odd"),
        (trace, ["exposure(1d)"], "not dates"),
    ):
        with pytest.raises(ct.CoevolveError, match=message):
            ct.effects(log, "retweet", terms)
    found = ct.effects(trace)
    assert "repeat is collinear with linked" in repr(found) and "repeat" not in found.table["effect"]


def test_columns_that_change_and_names_that_are_markup():
    rows, name = simulated(1).to_polars(), "50%_<b>"
    moved = {"user": [*range(60)] * 2, "time": [0] * 60 + [200] * 60, name: [n % 2 for n in range(60)] + [1] * 60}
    found = ct.effects(ct.read_trace(rows, users=moved), "retweet", f"same({name})")
    before = ct.effects(ct.read_trace(rows, users=moved, end=200), "retweet", f"same({name})")
    assert found.table["estimate"][0] == pytest.approx(before.table["estimate"][0])
    assert r"same(50\%\_$<$b$>$) & " in found.to_latex() and "<b>" not in found._repr_html_()


def test_terms_may_be_any_collection():
    trace, terms = simulated(0), ["repeat", "same(floor)"]
    wanted = ct.effects(trace, "retweet", terms).table
    for given in (np.array(terms), iter(terms), wanted["effect"], dict.fromkeys(terms).keys()):
        assert ct.effects(trace, "retweet", given).table.equals(wanted)


def test_the_result_carries_plain_words_and_its_level():
    found = ct.effects(simulated(0), "retweet", ["same(floor)", "buzz(5)"])
    assert found.words["same(floor)"] == found.metrics()["same(floor)"]["words"] == "the same floor"
    assert all(words in repr(found) for words in found.words.values()) and "buzz" not in found.words["buzz(5)"]
    assert found.level == found.metrics()["level"] == 0.95 and "95% interval" in repr(found)


def test_progress_reaches_the_callback_and_the_display():
    sizes, bar = [], Mock()
    with showing(lambda *_: bar):
        ct.effects(simulated(0), "retweet", "repeat", progress=sizes.append)
    assert set(sizes) == {400} and [call.args[0] for call in bar.update.call_args_list] == sizes
    bar.close.assert_called_once()
