"""Calibrated forecasts, probabilities and backtests, above all on traces that the model did not generate."""

import numpy as np
import polars as pl
import pytest
import scipy.stats
from helpers import needs_reference_data, paper, random_edges

import coevolve_torch as ct
from coevolve_torch.questions.forecasting.replica import paced_replica
from coevolve_torch.simulation.simulator import Simulator
from coevolve_torch.studies.known_truth import Recipe, draw_network
from coevolve_torch.support.errors import CoevolveWarning
from coevolve_torch.support.tensor_files import store

DECAYS = {"retweet_decay": 1, "follow_decay": 1}


def trending(slope, seed=0, events=12_000, users=60):
    """Retweets at a rate of exp(slope × time) on [0, 1], of sources who differ in fame. Nothing excites anything."""
    random = np.random.default_rng(seed)
    time = np.log1p(random.random(events) * np.expm1(slope)) / slope
    user, source = random.integers(users, size=events), users + np.minimum(random.geometric(0.1, events), 40)
    return pl.DataFrame({"time": time, "kind": "retweet", "user": user, "source": source})


@pytest.mark.parametrize("slope", [-3, 3])
def test_forecasts_follow_growth_and_decline(slope):
    trace = ct.read_trace(trending(slope), start=0, end=1)
    ours, naive, _ = ct.backtest(trace, cuts=6, runs=30).summary.to_dicts()
    assert ours["ratio"] == pytest.approx(1, abs=0.1) and ours["coverage"] > 0.6 and ours["user_coverage"] > 0.85
    assert ours["error"] < naive["error"] and ours["user_rmse"] < naive["user_rmse"]
    if slope < 0:
        assert ct.backtest(trace, cuts=3, runs=10, calibrate=False).summary["ratio"][0] > 1.25


@needs_reference_data
def test_forecasts_come_true_on_a_real_trace(github):
    table = ct.backtest(github, cuts=[0.5, 0.65, 0.8, 0.95], runs=50).summary.filter(pl.col("measure") != "tweets")
    ours, naive = table.filter(method="coevolve"), table.filter(method="naive")
    assert ours["ratio"].is_between(0.8, 1.25).all() and (ours["user_crps"] < naive["user_crps"]).all()


def test_on_the_models_own_traces_it_is_unbiased_and_covers():
    model, rows = paper(40, decays=(0.5, 0.5), beta=(0.01, 0.04), mu=(3e-4, 1e-3), alpha=(0.005, 0.02)), []
    for seed in range(25):
        whole = ct.simulate(model, end=44, edges=random_edges(40, 4), seed=seed)
        past = whole.window(end=40)
        fitted = ct.fit(past, "paper", prior=1, retweet_decay=0.5, follow_decay=0.5).model
        counts = whole.window(start=40).event_counts()
        truth = pl.Series([counts[kind] for kind in ("follow", "retweet", "tweet")])
        rows.append(ct.forecast(fitted, past, 4, runs=50, seed=seed).totals.with_columns(truth=truth))
    table = pl.concat(rows)
    assert 0.85 <= table.select(pl.col("truth").is_between("low", "high").mean()).item() < 1
    errors = (table["mean"] - table["truth"]).to_numpy().reshape(-1, 3)
    assert scipy.stats.ttest_1samp(errors, 0).pvalue.min() > 0.01


def test_runs_that_share_a_replay_are_like_runs_that_do_not():
    model = paper(30, decays=(0.2, 0.2), beta=(0.005, 0.02), alpha=(0.002, 0.01), zeta=0.02, nu=0.05)
    simulator = Simulator(model, ct.simulate(model, end=20, edges=random_edges(30, 4), seed=0), 3)
    shared, alone = simulator.runs([0], 400, 10**5, np.ones(6)), (simulator.run(n, 10**5) for n in range(400))
    doubled = simulator.runs([0], 400, 10**5, np.array([2, 0, 1, 1, 1, 1]))
    shared, alone, doubled = (
        [np.bincount(f.events.kind, minlength=4) for f in runs] for runs in (shared, alone, doubled)
    )
    assert scipy.stats.ks_2samp(shared, alone).pvalue.min() > 0.005
    assert np.var(shared, axis=0) == pytest.approx(np.var(alone, axis=0), rel=0.3)
    assert np.mean(doubled, axis=0)[:2] == pytest.approx([2 * np.mean(alone, axis=0)[0], 0], rel=0.03)


def test_only_fitted_models_are_calibrated_unasked(small, tmp_path):
    given, trace = small
    ct.fit(trace, "paper", **DECAYS).model.save(tmp_path / "model")
    fitted = ct.load_model(tmp_path / "model")
    found = ct.forecast(fitted, trace, 2, runs=10)
    assert found.calibrated and "On this trace's last 14 periods of 2 time units" in repr(found)
    assert found.users["retweets_mean"].sum() == pytest.approx(found.totals["mean"][1])
    assert found.users.equals(ct.forecast(fitted, trace, 2, runs=10).users)
    assert not ct.forecast(fitted, trace, 2, runs=2, calibrate=False).calibrated
    assert not ct.forecast(given, trace, 2, runs=2).calibrated
    assert "horizon is long" in repr(ct.forecast(fitted, trace.window(end=8), 4, runs=2))
    assert "no past" in repr(ct.forecast(fitted, trace.window(start=trace.end), 2, runs=2))
    assert not ct.forecast(fitted.set_weights(eta=1), trace, 2, runs=2).calibrated
    tensors, description = fitted.set_weights(beta=0.01).stored()
    del description["fitted"]  # a file from before models said so
    store(tmp_path / "older", "model", tensors, description)
    assert not ct.load_model(tmp_path / "older").fitted
    with pytest.raises(ct.CoevolveError, match="calibrate"):
        ct.forecast(given, trace, 2, calibrate="yes")


def test_of_the_pairs_given_a_chance_that_many_happen():
    events = pl.concat([trending(-1, events=6000)] * 3)  # each is logged thrice, so rates overstate chances
    trace, totals = ct.read_trace(events, start=0, end=1), np.zeros(3)
    for cut in (0.6, 0.75, 0.9):
        past, came = trace.window(end=cut), trace.window(cut, cut + 0.05).to_polars().filter(pl.col("time") > cut)
        model = ct.fit(past).model
        plain, ours = (ct.predict(model, past, "retweet", horizon=0.05, calibrate=c) for c in (False, "auto"))
        assert plain.drop("probability").equals(ours.drop("probability"))
        happened = ours.join(came, on=["user", "source"], how="semi").height
        totals += [plain["probability"].sum(), ours["probability"].sum(), happened]
    assert totals[1] == pytest.approx(totals[2], abs=2.5 * totals[2] ** 0.5) and totals[0] > 1.5 * totals[2]


def test_a_backtest_scores_what_came_and_knows_nothing_later():
    events = trending(1, events=3000)
    found = ct.backtest(ct.read_trace(events, start=0, end=1), horizon=0.05, cuts=[0.6], runs=10)

    def count(start, end):
        return events.filter(pl.col("time").is_between(start, end)).height

    ours, naive, last = found.table.to_dicts()
    assert (ours["truth"], naive["mean"], last["mean"]) == (count(0.6, 0.65), count(0.4, 0.6) / 4, count(0.55, 0.6))
    chance = np.arange(2000)  # the CRPS by its definition, for some negative binomial with that interval
    size = min(range(2, 400), key=lambda n: abs(scipy.stats.nbinom.ppf(0.95, n, n / (n + ours["mean"])) - ours["high"]))
    below = scipy.stats.nbinom.cdf(chance, size, size / (size + ours["mean"]))
    assert ours["crps"] == pytest.approx(np.sum((below - (chance >= ours["truth"])) ** 2), rel=0.1)
    fewer = events.filter((pl.col("time") < 0.6) | (pl.col("user") < 30))
    users = np.union1d(events["user"], events["source"]).tolist()
    other = ct.backtest(ct.read_trace(fewer, users=users, start=0, end=1), horizon=0.05, cuts=[0.6], runs=10).table
    assert other["truth"][0] < 0.7 * ours["truth"] and other["mean"][0] == pytest.approx(ours["mean"], rel=0.1)


def test_a_backtest_leaves_gaps_out():
    events = trending(0.01, events=6000).filter(~pl.col("time").is_between(0.55, 0.7))
    trace = ct.read_trace(events, start=0, end=1, gaps=[(0.55, 0.7)])
    found = ct.backtest(trace, horizon=0.04, cuts=[0.62, 0.7, 0.8], runs=20)
    assert found.table["cut"].min() > 0.7 and "1 cuts were left out" in repr(found)
    assert found.summary["ratio"].to_numpy() == pytest.approx(1, abs=0.15)
    for options in ({"horizon": 0.6}, {"cuts": [0.999]}, {"cuts": 0}, {"cuts": [0.62], "horizon": 0.04}):
        with pytest.raises(ct.CoevolveError):
            ct.backtest(trace, **options)


def test_a_scenario_warns_when_the_model_overstates_exposure():
    network = draw_network(Recipe(("fame", "news")), 0)
    trace = ct.read_trace(network.events, network.edges, start=0, end=1)
    model = ct.fit(trace, "paper", retweet_decay=100, follow_decay=100).model
    with pytest.warns(CoevolveWarning, match="leans on more than the data supports"):
        found = ct.forecast(model, trace, 0.02, runs=10, scenario=ct.Scenario(posts=["3"]))
    row = found.support.row(0, named=True)
    assert row["model_share"] > 0.15 and row["caused_share"] == 0 and row["supported"] is False
    assert "leans on more than the data supports" in repr(found)


def test_a_replica_keeps_the_observed_pace():
    trace = ct.read_trace(trending(-3, events=4000), start=0, end=1)
    twin = paced_replica(ct.fit(trace).model, trace)
    counts = (np.histogram(one.time, np.linspace(0, 1, 4))[0] for one in (twin, trace))
    assert next(counts) == pytest.approx(next(counts), rel=0.2) and twin.duration == pytest.approx(1)
