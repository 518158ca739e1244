"""Influence: against loops over every pair of events, against known truths, and on real traces."""

import math

import numpy as np
import polars as pl
import pytest
import scipy.optimize
import scipy.stats
from command import coevolve, run
from helpers import SHARED, needs_reference_data, random_rows
from hypothesis import given
from hypothesis import strategies as st

import coevolve_torch as ct
from coevolve_torch.questions.influence import exposures
from coevolve_torch.questions.influence import influence as testing
from coevolve_torch.questions.influence.mirror import _tail_of_largest
from coevolve_torch.studies.known_truth import COMMON_CAUSES, Recipe, draw_network
from coevolve_torch.trace.kinds import KINDS

NUMBERS = ("share", "low", "high", "upper", "p_value", "usable", "detectable")


def network(seed=0, **recipe):
    drawn = draw_network(Recipe(**{"retweets": 6000, **recipe}), seed)
    return drawn, ct.read_trace(drawn.events, drawn.edges)


@pytest.fixture(scope="module")
def caused():
    drawn, trace = network(follow_share=0.15, retweet_share=0.15)
    return drawn, trace, ct.influence(trace)


def numbers(found):
    return [getattr(found, name) for name in NUMBERS]


def by_hand(rows, edges, kind, start, grid):
    """For each event of the kind that has a near retweet, its sums, from the rows alone."""
    retweets = [(t, u, s) for t, k, u, s in rows if k == "retweet"]

    def sums(times, now):
        lags = now - np.array(times, float)
        return np.array([(2 ** -(side[side > 0, None] / grid)).sum(0) for side in (lags, -lags)])

    for now, user, source in ((t, u, s) for t, k, u, s in rows if k == kind and t >= start):
        followees = {s for u, s in edges if u == user}
        for _, k, u, s in (row for row in rows if row[0] < now):
            if k in ("follow", "unfollow") and u == user:
                followees ^= {s}
        followees -= {u for t, k, u, _ in rows if k == "leave" and t < now}
        untied = [row for row in retweets if row[0] != now]
        said = [(t, u) for t, u, s in untied if s == source and u != user]
        if not (near := [(t, u) for t, u in said if u in followees]):
            continue
        usual, paces = sums([t for t, _, _ in untied], now) / len(untied), []
        for _, poster in near:
            others = [t for t, u, s in untied if u == poster and s != source]
            paces.append((sums(others, now) + 0.1) / (len(others) * usual + 0.1))
        nearest = [
            sorted(min([g for t, u in near if u == v and (g := sign * (now - t)) > 0] + [np.inf]) for v in followees)
            for sign in (1, -1)
        ]
        yield {
            "key": (now, user, source),
            "near": sums([t for t, _ in near], now),
            "expected": sums([t for t, _ in said], now) * len(near) / len(said),
            "near_share": len(near) / len(said),
            "pace": np.mean(paces, 0)[:, :11],
            "voices": [[*lags, np.inf, np.inf][:3] for lags in nearest],
        }


@pytest.mark.parametrize("kind", ["follow", "retweet"])
@given(st.integers(0, 10**6))
def test_exposures_equal_loops_over_the_rows(kind, seed):
    """With ties, unfollows, joins, leaves and history, and with a source's events split between chunks."""
    rows, edges = random_rows(seed, users=3 + seed % 9, events=150)
    start, grid = rows[30][0], 40 / 2.0 ** np.arange(14)
    trace = ct.read_trace(rows, edges, start=start)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exposures, "_CHUNK", 7)
        seen = exposures.find_exposures(
            trace, exposures.retweets_by_source(trace), trace.events_of(KINDS.index(kind)), grid
        )
    seen, table = seen.take(seen.near_share > 0), trace.to_polars().drop("kind")
    seen = seen.take(np.array(sorted(range(len(seen.event)), key=lambda at: table.row(seen.event[at])), int))
    wanted = sorted(by_hand(rows, edges, kind, start, grid), key=lambda one: one["key"])
    assert table[seen.event].rows() == [one["key"] for one in wanted]
    for name in ("near", "expected", "near_share", "pace", "voices") if wanted else ():
        np.testing.assert_allclose(getattr(seen, name), [one[name] for one in wanted], rtol=1e-4, atol=1e-9)


def test_the_answer_equals_a_brute_force_one():
    drawn, trace = network(follow_share=0.25, users=60, links=250, follows=250, retweets=700)
    found, rows = ct.influence(trace).follow, drawn.events.rows()
    first, last = rows[0][0], rows[-1][0]
    grid = (last - first) / 8 / 2.0 ** np.arange(20)
    events = list(by_hand(rows, drawn.edges.rows(), "follow", 0, grid))
    x, m, q = (np.array([one[name] for one in events]) for name in ("near", "expected", "near_share"))
    paced = m * np.array([np.hstack([one["pace"], np.ones((2, 9))]) for one in events])
    margin = np.array([min(one["key"][0] - first, last - one["key"][0]) for one in events])
    assert found.usable == len(events) / found.events

    def variance(values):
        spreads = []
        for end in (1, 2):
            groups = {}
            for value, one in zip(values, events, strict=True):
                groups.setdefault(one["key"][end], []).append(value)
            run = len(events) // 40 + 1
            spreads.append(sum(sum(g[at : at + run]) ** 2 for g in groups.values() for at in range(0, len(g), run)))
        return max(spreads)

    scales = [round(math.log2(grid[0] / half_life)) for half_life in found.half_lives["half_life"]]
    z = []
    for k in scales:
        level = (x[:, :, k - 2].sum(1) + 1) / (paced[:, :, k - 2].sum(1) + 1)
        excess = (x[:, :, k] - level[:, None] * paced[:, :, k]) / (m[:, :, k] + 0.2)
        contrast = (excess[:, 0] - excess[:, 1]) * (margin >= 3 * grid[k])
        z.append(contrast.sum() / math.sqrt(variance(contrast)))
    assert found.half_lives["z"].to_list() == pytest.approx(z, rel=1e-4)
    assert scipy.stats.norm.sf(max(z)) < found.p_value < len(z) * scipy.stats.norm.sf(max(z))

    longest = np.average(scales, weights=np.exp(np.square(z) / 2))
    k = round(longest)
    heat = m[:, :, k - 1].sum(1) / q
    traits = np.log([heat + heat.mean() / 8, q + 1e-3, x[:, :, k].sum(1) + 0.3]).T

    def rate_ratios(theta, move, *slopes):
        blend = np.exp(-2 * (np.arange(20) - k - move) ** 2) * (np.abs(np.arange(20) - k - 0.5) < 3)
        gain = theta * np.exp((traits - traits.mean(0)) @ (np.array(slopes) - 0.3))
        return 1 + gain[:, None] * (x @ blend) / blend.sum()

    def loss(parameters):
        ratios = rate_ratios(*parameters)[margin >= 2 * grid[k]]
        return parameters[1] ** 2 / 8 + 2 * sum(parameters[2:] ** 2) - np.log(ratios[:, 0] / ratios.sum(1)).sum()

    bounds = [(0, None), (longest - k, longest - k + 2), *[(None, None)] * 3]
    best = scipy.optimize.minimize(loss, [1, longest - k + 0.1, 0, 0, 0], method="Powell", bounds=bounds, tol=1e-10).x
    assert found.share == pytest.approx((1 - 1 / rate_ratios(*best)[:, 0]).sum() / found.events, rel=2e-3)
    assert found.half_life == pytest.approx(grid[k] / 2 ** best[1], rel=0.01)


def test_the_correction_for_trying_several_half_lives_is_a_close_bound():
    walk = np.random.default_rng(0).normal(size=(10, 200_000))
    for step in range(1, 10):
        walk[step] = 0.9 * walk[step - 1] + math.sqrt(0.19) * walk[step]
    assert 1 <= _tail_of_largest(2.3, np.full(9, 0.9)) / np.mean(walk.max(0) > 2.3) < 1.25


def test_a_known_share_is_recovered(caused):
    drawn, _, found = caused
    for process, one in found.processes().items():
        assert (
            one.verdict == "found" and one.p_value < 1e-6 and one.low < drawn.caused[process] < one.high <= one.usable
        )
        assert one.share == pytest.approx(drawn.caused[process], abs=0.03) and one.upper >= one.share
        assert 0.002 < one.half_life < 0.008
    before, after = (found.follow.lags.filter(side=side) for side in ("before", "after"))
    assert before["low"].max() > 2 and after["low"].max() < 1.1


def test_the_result_carries_its_sentences_and_its_level(caused):
    found = caused[2]
    answer, upper = found.follow.sentences
    assert found.follow.summary == f"{answer} {upper}" == found.metrics()["follow"]["summary"]
    assert found.level == found.follow.level == found.metrics()["retweet"]["level"] == 0.9 and "90% interval" in answer
    with pytest.raises(ct.CoevolveError, match="Did you mean lags"):
        found.table("lag")


def test_voices_that_add_the_same_are_seen_to():
    recipe = {"retweet_share": 0.2, "retweets": 12_000, "half_life": 0.01}
    second = pl.concat(ct.influence(network(seed, **recipe)[1]).retweet.voices[1] for seed in range(8))
    assert second["if_additive"].is_between(second["low"], second["high"]).sum() >= 6 and second["low"].min() > 1


@pytest.mark.parametrize("causes", [["fame", "news"], ["community_news"], COMMON_CAUSES, ["decline"], ["turnover"]])
def test_common_causes_are_not_called_influence(causes):
    found = [one for seed in range(4) for one in ct.influence(network(seed, causes=causes)[1]).processes().values()]
    assert min(one.p_value for one in found) > 0.003 and sum(one.verdict != "none" for one in found) <= 1
    assert all(one.share == 0 and one.half_life is None for one in found if one.verdict == "none")
    if "community_news" in causes:
        assert np.mean([one.upper for one in found]) > 0.03


def test_association_is_found_where_influence_is_not():
    trace = network(causes=["fame", "news"], retweets=3000)[1]
    test = ct.exposure_test(trace, decay=100.0)
    assert test.p_value < 1e-6 and "association" in repr(test) and ct.influence(trace).follow.share == 0


def test_the_detectable_share_is_found_most_of_the_time_and_a_tenth_of_it_is_not():
    rows = ct.influence(network()[1]).follow.half_lives
    share = np.interp(0.004, rows["half_life"], rows["detectable"])
    hits = [
        sum(ct.influence(network(seed, follow_share=share * part)[1]).follow.verdict == "found" for seed in range(10))
        for part in (1, 0.1)
    ]
    assert hits[0] >= 7 and hits[1] <= 4


def test_the_clock_does_not_matter(caused):
    drawn, _, found = caused
    nanoseconds = (pl.col("time") * 86400e9 * 100).cast(pl.Int64) + 1_700_000_000 * 10**9
    dated = ct.read_trace(drawn.events.with_columns(nanoseconds.cast(pl.Datetime("ns"))), drawn.edges, time_unit="day")
    again = ct.influence(dated).follow
    assert numbers(again) == pytest.approx(numbers(found.follow), rel=1e-3)
    assert again.half_life == pytest.approx(100 * found.follow.half_life, rel=1e-3) and "hours" in again.summary


def test_a_coarse_clock_is_symmetric_and_is_named(caused):
    def on_ticks(drawn, ticks):
        events = drawn.events.with_columns((pl.col("time") * ticks).floor())
        return ct.influence(ct.read_trace(events, drawn.edges)).follow

    assert on_ticks(caused[0], 1000).share == pytest.approx(caused[2].follow.share, abs=0.04)
    assert on_ticks(network(causes=["community_news"])[0], 300).share == 0
    fast = on_ticks(network(follow_share=0.3, half_life=1e-5)[0], 100)
    assert fast.verdict == "cannot tell" and "faster than the clock" in fast.summary


def test_it_says_why_it_cannot_tell(caused):
    drawn, kind = caused[0], pl.col("kind")
    mutual = pl.concat([drawn.edges, drawn.edges.select(user="source", source="user")])
    posts = network()[0].events.filter(kind == "retweet")
    for events, edges, process, reason in (
        (posts, None, "retweet", "no links"),
        (posts, drawn.edges, "follow", "no follows"),
        (posts, drawn.edges.head(3), "retweet", "too few"),
        (posts, mutual, "retweet", "links are mutual"),
        (drawn.events.filter(kind == "follow"), drawn.edges, "follow", "no retweets"),
        (drawn.events.head(60), drawn.edges, "follow", "are only"),
        (drawn.events.with_columns(time=1), drawn.edges, "follow", "same time"),
    ):
        found = getattr(ct.influence(ct.read_trace(events, edges)), process)
        assert (found.verdict, found.share, found.high) == ("cannot tell", 0, 1) and reason in found.summary


def test_groups_show_where_the_effect_is(caused):
    """Two networks side by side, of which only one has any influence."""
    quiet, shifted = network(1)[0], pl.col("user", "source") + 150
    events = pl.concat([caused[0].events, quiet.events.with_columns(shifted)])
    edges = pl.concat([caused[0].edges, quiet.edges.with_columns(shifted)])
    users = pl.DataFrame({"user": range(299), "site": ["a"] * 150 + ["b"] * 149, "age": range(299)})
    trace = ct.read_trace(events, edges, users)
    groups = ct.influence(trace).follow.groups
    a, b, missing = groups.filter(by="site").to_dicts()
    assert a["low"] < caused[0].caused["follow"] < a["high"] and b["low"] == 0 and b["high"] < a["low"]
    assert missing["group"] == "(missing)" and missing["share"] is None
    totals = groups.group_by("by").agg(pl.col("events").sum())
    assert totals.height == 4 and set(totals["events"]) == {trace.event_counts()["follow"]}
    assert "age" not in ct.influence(trace, by="site").follow.groups["by"]
    by_site = ct.influence(trace, by="site").follow.groups
    for by in (np.array(["site"]), pl.Series(["site"]), {"site"}, np.str_("site")):
        assert ct.influence(trace, by=by).follow.groups.equals(by_site)
    with pytest.raises(ct.CoevolveError, match="Did you mean site"):
        ct.influence(trace, by="sight")


def test_a_column_that_changes_is_read_at_the_event(caused):
    users = pl.DataFrame(
        {"user": [*range(150)] * 2, "time": [0.1] * 150 + [0.5] * 150, "rank": ["a"] * 150 + ["b"] * 150}
    )
    trace = ct.read_trace(caused[0].events, caused[0].edges, users)
    early = caused[0].events.filter(pl.col("time") < 0.5, kind="follow").height
    assert ct.influence(trace).follow.groups.filter(by="rank")["events"][0] == early


def test_a_trace_about_one_source_can_show_influence():
    drawn = draw_network(Recipe(retweet_share=0.3, retweets=3000, half_life=1e-5), 0)
    trace = ct.read_trace(drawn.events.filter(kind="retweet").with_columns(source=999), drawn.edges)
    assert ct.influence(trace).retweet.p_value < 1e-3


def test_the_command(caused, tmp_path):
    ct.write_trace(caused[1], tmp_path / "trace")
    metrics, printed = run("influence", f"data.events={tmp_path / 'trace'}", out=tmp_path / "a")
    assert [metrics["influence"]["follow"][name] for name in NUMBERS] == pytest.approx(numbers(caused[2].follow))
    assert caused[2].follow.summary in printed and pl.read_csv(tmp_path / "a/groups.csv").height == 16
    page = (tmp_path / "a/report.html").read_text()
    (tmp_path / "a/report.html").unlink()
    assert coevolve("report", f"run={tmp_path / 'a'}")[0] == 0 and (tmp_path / "a/report.html").read_text() == page
    assert page.index("Exposure caused") < page.index("Before and after a follow")


@needs_reference_data
def test_real_traces(github):
    found = ct.influence(github)
    assert all(one.low < 0.05 < one.high and one.p_value < 0.005 for one in (found.follow, found.retweet))
    # Nobody sees her friends' private messages, so they can cause nothing.
    private = ct.influence(ct.read_trace(SHARED / "data/interactions/uci.txt.gz"))
    assert private.follow.verdict == private.retweet.verdict == "none"


def test_within_a_small_budget_an_even_sample_is_examined(monkeypatch):
    _, trace = network()
    whole = ct.influence(trace, memory="1GB").retweet
    assert not any("sample" in note for note in whole.notes)
    monkeypatch.setattr(testing, "_ALWAYS_EXAMINED", 1)
    sampled = ct.influence(trace, memory=testing._BYTES_PER_EVENT * whole.events * 0.6).retweet
    assert any(f"sample of {(whole.events + 1) // 2:,} of the {whole.events:,}" in note for note in sampled.notes)
    assert sampled.usable == pytest.approx(whole.usable, abs=0.03)
