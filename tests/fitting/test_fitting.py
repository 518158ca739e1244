"""The concave solvers, learned kernels and uncertainty."""

import math

import numpy as np
import polars as pl
import pytest
import scipy.integrate
import torch
from helpers import needs_reference_data, paper, random_edges, random_trace
from hypothesis import given
from hypothesis import strategies as st

import coevolve_torch as ct
from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.held_out import split_trace
from coevolve_torch.fitting.settings import Settings
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.kernel_search import KernelSearch
from coevolve_torch.fitting.solvers.process_fit import ProcessFit

KNOWN = {"retweet_decay": 1.0, "follow_decay": 1.0}


def total(result):
    return result.log_likelihood["total"]


@given(st.integers(0, 10**6), st.sampled_from(["paper", "rich"]))
def test_the_true_gap_never_exceeds_the_certificate(seed, model):
    trace, options = (
        random_trace(seed, events=60, churn=False),
        {**KNOWN, "prior": 0, "unfollow": True, "unfollow_decay": 1},
    )
    best, events = ct.fit(trace, model, tol=1e-9, **options), sum(trace.event_counts().values())
    assert best.converged and total(best) == pytest.approx(best.model.log_likelihood(trace).item(), rel=1e-10)
    for solver in ("mm", "newton"):
        history = []
        early = ct.fit(trace, model, solver=solver, max_steps=2, callback=history.append, **options)
        assert -1e-6 <= total(best) - total(early) <= early.gap * events + 1e-9
        heights = [step.log_likelihood for step in history if step.process == "retweet"]
        assert solver != "mm" or np.diff(heights).min(initial=0) > -1e-9


@pytest.mark.parametrize("model", ["paper", "rich"])
def test_a_prior_has_the_stated_form_and_its_certificate_holds(small, model):
    trace, strength = small[1].window(end=25), 2.0
    best = ct.fit(trace, model, prior=strength, tol=1e-12, **KNOWN)

    def objective(result):
        tables = result.model.tables.values()
        prior = sum(
            (strength * (t.coefficients().log() - t.coefficients() / t.fallback)).sum()
            for t in tables
            if t.fallback.all()
        )
        return result.model.log_likelihood(trace) + prior

    objective(best).backward()
    assert max(table.raw.grad.abs().max() for table in best.model.tables.values()) < 1e-4
    assert best.model.tables[best.model.terms[0].name].fallback.item() > 0
    for solver, steps in (("mm", 1), ("mm", 8), ("newton", 1)):
        early = ct.fit(trace, model, prior=strength, solver=solver, max_steps=steps, tol=1e-12, **KNOWN)
        assert -1e-8 <= objective(best) - objective(early) <= early.gap * len(trace) + 1e-8


def test_the_prior_by_hand():
    trace = ct.read_trace([(1, "tweet", "a", "a"), (2, "tweet", "a", "a")], users=["a", "b"], start=0, end=10)
    shared = 3 / 20  # two tweets and a pseudo-event, over two users' time
    eta = ct.fit(trace, "paper", prior=1).model.weights()["eta"].tolist()
    assert eta == pytest.approx([3 / (10 + 1 / shared), 1 / (10 + 1 / shared)])


def test_newton_beats_mm_on_the_rich_model(small):
    newton = ct.fit(small[1], tol=1e-8)
    assert newton.converged and newton.steps < 15
    assert ct.fit(small[1], solver="mm", tol=1e-8, max_steps=newton.steps * 3).stop_reason == "max_steps"


def test_fits_recover_the_weights_as_the_trace_grows():
    truth = paper(60, eta=(0.2, 1.5), beta=(0, 0.1), mu=(0, 2e-3), alpha=(0, 0.05), zeta=(0.01, 0.05), nu=(0, 0.08))
    trace, errors = ct.simulate(truth, end=2000, edges=random_edges(60, 3)), []
    for end in (120, 2000):
        found = ct.fit(trace.window(end=end), "paper", unfollow=True, unfollow_decay=1, **KNOWN).model.weights()
        errors.append(
            np.array([((found[name] - w).abs().mean() / w.mean()).item() for name, w in truth.weights().items()])
        )
    assert (errors[1] < errors[0] / 2)[:5].all() and errors[1][:3].max() < 0.15


def test_background_is_added_with_its_reason_or_refused():
    trace = ct.read_trace([(0, "tweet", "a", "a"), (1, "retweet", "b", "a"), (2, "retweet", "c", "a")], [("b", "a")])
    result = ct.fit(trace, "paper", **KNOWN)
    assert "1 of 2 retweets have no earlier exposure" in result.notes[0] and math.isfinite(total(result))
    assert result.identified["beta"].tolist() == [True, False, False]
    assert not result.table().select(pl.col(pl.Float64).is_nan().any()).to_numpy().any()
    assert "rho" not in ct.fit(trace.window(end=1), "paper", **KNOWN).model.weights()
    with pytest.raises(ct.CoevolveError, match=r'1 of 2 retweets.*background="auto"'):
        ct.fit(trace, "paper", background=False, **KNOWN)


@pytest.mark.parametrize("model", ["paper", "rich"])
@pytest.mark.parametrize("rows", [[], [(1, "tweet", "a", "a")], [(1, "follow", "a", "b")], [(2, "retweet", "a", "b")]])
def test_nearly_empty_traces(model, rows):
    result = ct.fit(ct.read_trace(rows, users=["a"], start=0, end=2), model, unfollow=True, join=True, leave=True)
    assert result.converged and math.isfinite(total(result)) and math.isfinite(result.aic)


@pytest.mark.parametrize("decay", [0.01, 1, 100])
def test_learned_decays(decay):
    truth = paper(
        300,
        decays=(decay, decay),
        beta=(0.02 * decay, 0.08 * decay),
        alpha=(0.02 * decay, 0.1 * decay),
        mu=5e-5,
        eta=(0.1, 0.5),
    )
    trace = ct.simulate(truth, max_events=50_000, edges=random_edges(300, 5))
    result = ct.fit(trace, "paper")
    assert result.decays == pytest.approx({"retweet": decay, "follow": decay}, rel=0.15)
    assert total(result) >= total(ct.fit(trace, "paper", retweet_decay=decay, follow_decay=decay))
    row = result.table().row(0, named=True)
    assert abs(row["beta_decay"] - decay) < 4 * row["beta_decay_se"] < decay / 2


def test_the_time_unit_only_rescales(small):
    frame = small[1].to_polars()
    one, other = (ct.fit(ct.read_trace(frame.with_columns(pl.col("time") * scale)), "paper") for scale in (1, 1e9))
    assert other.decays["retweet"] * 1e9 == pytest.approx(one.decays["retweet"], rel=1e-3)
    assert total(other) + len(frame) * math.log(1e9) == pytest.approx(total(one), abs=0.1)


def test_a_decay_that_the_data_cannot_identify_is_reported():
    notes = ct.fit(ct.simulate(paper(alpha=0, beta=0), end=40), "paper", prior=1).notes
    assert any("does not identify the decay of retweets after posts seen" in note for note in notes)


@pytest.mark.parametrize(("prior", "shared"), [(0, False), (1, False), (0, True)])
def test_the_gradient_of_the_profile(small, prior, shared):
    model, settings = ct.build_model(small[1]), Settings("auto", 1e-12, None, 1, 1, None, "float64", 0, None)
    search = KernelSearch(ProcessFit(model, "follow", Shards(model, small[1]), prior, settings, Checkpoint()), shared)
    found = []
    for offset in (-1e-4, 0, 1e-4):
        found.append(search.profile.visit(np.array([offset]))[1:])
    assert found[1][1][0] == pytest.approx((found[2][0] - found[0][0]) / 2e-4, rel=1e-4)


KERNELS = {
    "exponential": ({"decay": 2.0}, lambda t: np.exp(-2 * t)),
    "mixture": (
        {"decay": [0.3, 8.0], "shares": [0.05, 0.95]},
        lambda t: 0.05 * np.exp(-0.3 * t) + 0.95 * np.exp(-8 * t),
    ),
    "power_law": ({"decay": 3.0, "exponent": 1.8}, lambda t: (1 + 3 * t) ** -1.8),
}


@pytest.mark.parametrize("name", KERNELS)
def test_the_contract_of_every_kernel(name, tmp_path):
    """It has its stated shape and integral, simulates, is recovered by a fit, and survives saving."""
    (options, shape), edges, times = KERNELS[name], random_edges(200, 5), np.geomspace(0.01, 2, 9)

    def terms(**fixed):
        return [ct.Term("eta", "tweet", per="shared"), ct.Term("beta", "retweet", "exposure", "shared", name, **fixed)]

    pair = ct.read_trace([(0, "tweet", "0", "0")], [(1, 0)], end=7)
    one = ct.build_model(pair, terms(**options)).set_weights(beta=1)
    np.testing.assert_allclose(one.kernels["beta"](torch.tensor(times)).detach()[:, 0], shape(times), rtol=2e-3)
    assert -one.log_likelihood(pair, "retweet").item() == pytest.approx(scipy.integrate.quad(shape, 0, 7)[0], rel=1e-3)
    truth = ct.build_model(ct.read_trace([], edges, start=0, end=1), terms(**options)).set_weights(eta=0.05, beta=0.3)
    trace = ct.simulate(truth, max_events=25_000, edges=edges, users=truth.users)
    assert ct.check_residuals(truth, trace).tests["p_value"].min() > 1e-3
    result = ct.fit(trace, terms())
    np.testing.assert_allclose(
        result.model.kernels["beta"](torch.tensor(times)).detach()[:, 0], shape(times), rtol=0.15
    )
    assert total(result) >= truth.log_likelihood(trace).item()
    for row in result.table().filter(parameter="decay").iter_rows(named=True):
        assert (
            min(abs(row["value"] - decay) for decay in np.atleast_1d(options["decay"])) < 4 * row["se"] < row["value"]
        )
    result.model.save(tmp_path / "model")
    assert ct.load_model(tmp_path / "model").log_likelihood(trace).item() == pytest.approx(total(result), rel=1e-12)


def test_intervals_cover():
    truth, hits = paper(200, mu=(3e-4, 1e-3), alpha=(0.02, 0.06), beta=(0.01, 0.025), eta=(0.2, 0.5)), {}
    for seed in range(3):
        table = ct.fit(
            ct.simulate(truth, end=80, max_events=50_000, seed=seed, edges=random_edges(200, 5)), "paper", **KNOWN
        ).table()
        for name, weights in truth.weights().items():
            low, high, true = (
                table[f"{name}_low"].to_numpy(),
                table[f"{name}_high"].to_numpy(),
                weights.detach().numpy(),
            )
            hits.setdefault(name, []).extend(((low <= true) & (true <= high))[table[f"{name}_identified"]])
    assert all(0.90 <= np.mean(found) <= 0.98 for found in hits.values()), {
        name: np.mean(found) for name, found in hits.items()
    }


def test_errors_and_criteria_by_hand():
    trace = ct.read_trace([(t, "tweet", "a", "a") for t in range(1, 10)], users=["a", "b"], start=0, end=10)
    result = ct.fit(trace, [ct.Term("eta", "tweet")])
    busy, idle = result.table().iter_rows(named=True)
    assert busy["se"] == pytest.approx(3 / 10) and idle["low"] == idle["value"] == 0 and 0.3 <= idle["high"] < 0.5
    assert (result.aic, result.bic) == pytest.approx((4 - 2 * total(result), 2 * math.log(9) - 2 * total(result)))


def held_out(trace, **options):
    training, test = split_trace(trace, 0.7)
    result = ct.fit(training, "paper", prior=1, background=True, **options)
    return result.model, result.model.log_likelihood(test).item()


def test_a_rhythm_is_recovered_and_predicts_better():
    cast = ct.read_trace([], users=[str(n) for n in range(10)], start=0, end=1, time_unit="hour")
    options = {**KNOWN, "rhythm": "hour", "time_zone": "Asia/Tokyo"}
    rates = np.where(np.arange(24) < 8, 0.1, 1.0)
    trace = ct.simulate(
        ct.build_model(cast, **options).set_weights(eta=rates, rho=rates / 20, mu=0, alpha=0, beta=0), end=2000
    )
    model, value = held_out(trace, **options)
    np.testing.assert_allclose(model.weights()["eta"].mean(0).detach(), rates, atol=0.12)
    assert value > held_out(trace, **KNOWN)[1] + 100


@pytest.mark.parametrize("connections", ["pair", "path"])
def test_connections_are_recovered_and_predict_better(connections):
    edges = random_edges(30, 3)
    truth = ct.fit(
        ct.simulate(paper(30, mu=0, alpha=0), end=300, edges=edges), "paper", connections=connections, **KNOWN
    ).model
    weights = np.random.default_rng(0).choice([0.005, 0.25], len(truth.weights()["beta"]))
    trace = ct.simulate(truth.set_weights(beta=weights), end=1500, edges=edges)
    model, value = held_out(trace, connections=connections, **KNOWN)
    plain, plain_value = held_out(trace, **KNOWN)
    assert value > plain_value + 100
    torch.testing.assert_close(model.weights()["beta"][:30], plain.weights()["beta"])
    true = dict(zip(map(tuple, truth.tables["beta"].connections.tolist()), weights[30:], strict=True))
    found = zip(
        map(tuple, model.tables["beta"].connections.tolist()), model.weights()["beta"][30:].tolist(), strict=True
    )
    assert np.corrcoef(np.array([(true[key], weight) for key, weight in found if key in true]).T)[0, 1] > 0.6


def test_churn_is_recovered_and_predicts_better():
    rates = {"epsilon": 3.0, "theta": 0.01, "pi": 0.004, "psi": 0.05, "zeta": 0.01, "nu": 0.5}
    options = {
        **KNOWN,
        "join": True,
        "leave": True,
        "unfollow": True,
        "join_decay": 0.5,
        "leave_decay": 0.5,
        "unfollow_decay": 1,
    }
    truth = ct.paper_model(ct.draw_parameters(100, eta=(0.2, 1), mu=3e-4, **rates), **options)
    trace = ct.simulate(truth, end=150, max_events=60_000, newcomers=2000)
    found = ct.fit(trace, [ct.Term(t.name, t.process, t.signal, "shared", decay=t.decay) for t in truth.terms]).table()
    for name, rate in rates.items():
        row = found.filter(term=name, parameter="weight").row(0, named=True)
        assert abs(row["value"] - rate) < 3.5 * row["se"] < 2 * rate, name
    assert (
        held_out(trace, **options)[1] > held_out(trace, **options, terms=dict.fromkeys(("psi", "theta", "nu")))[1] + 10
    )


def test_combinations_that_cannot_work_are_refused(small):
    for options, reason in [
        ({"terms": {"eta": {"signal": "exposure"}}}, "serves only"),
        ({"terms": {"mu": {"per": "path"}}}, "has paths"),
        ({"features": "all"}, "there are none"),
        ({"retweet_dekay": 1}, "Did you mean retweet_decay"),
        ({"device": "cuda:99"}, "absent"),
    ]:
        with pytest.raises(ct.CoevolveError, match=reason):
            ct.fit(small[1], "paper", **options)


@needs_reference_data
def test_float32_is_accurate_on_unix_times(github):
    single, double = (ct.fit(github, precision=precision) for precision in ("float32", "float64"))
    assert single.converged and total(single) == pytest.approx(total(double), abs=1e-5 * len(github))
