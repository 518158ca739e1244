"""`log_prior` is the prior of `fit`, for a loop of one's own."""

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import ROOT, paper, random_edges

import coevolve_torch as ct

KNOWN = {"retweet_decay": 1.0, "follow_decay": 1.0}


@pytest.fixture(scope="module")
def trace():
    users = {"user": range(20), "x": np.linspace(0, 1, 20), "signed": np.linspace(-1, 1, 20)}
    return ct.simulate(paper(20, mu=3e-3, rho=1e-3), end=20, edges=random_edges(20, 2), users=users)


def steepest(model, trace, with_prior=True):
    """The largest slope of the objective, without the sources' weights that a fit of connections holds fixed."""
    model.zero_grad()
    (model.log_likelihood(trace) + with_prior * model.log_prior()).backward()
    slopes = [table.raw.grad[table.owned if table.term.is_connected else 0 :] for table in model.tables.values()]
    return max(slope.abs().max().item() for slope in slopes)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rich", {}),
        ("paper", {"prior": 2.5, "breaks": [7], **KNOWN}),
        ("paper", {"prior": 1, "features": ["x"], **KNOWN}),
        ("paper", {"connections": "pair", **KNOWN}),
        ("paper", {"connections": "path", "prior": 2, **KNOWN}),
    ],
)
def test_the_gradient_is_zero_at_the_fit_and_after_loading(trace, name, options, tmp_path):
    model = ct.fit(trace, name, tol=1e-13, **options).model
    model.save(tmp_path / "model")
    loaded = ct.load_model(tmp_path / "model")
    assert loaded.log_prior().item() == model.log_prior().item() < 0
    assert steepest(loaded, trace) < 1e-3 * steepest(loaded, trace, with_prior=False)


def test_adam_keeps_its_prior_and_a_network_has_none(trace):
    options = {"prior": 1, "features": {"eta": ["signed"]}, "solver": "adam", "max_steps": 5, **KNOWN}
    model = ct.fit(trace, "paper", **options).model
    built = ct.build_model(trace, "paper", prior=1, features={"eta": ["signed"]}, **KNOWN)
    built.load_state_dict(model.state_dict())
    assert model.log_prior().item() == pytest.approx(built.log_prior().item()) and model.log_prior() < 0
    assert model.tables["eta"].log_prior() == 0


def test_a_loop_of_ones_own_reaches_the_fit(trace):
    options = {"prior": 1, "background": True, **KNOWN}
    model = ct.build_model(trace, "paper", **options)
    plan = model.plan(trace)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -model.log_likelihood(plan) - model.log_prior()
        value.backward()
        return value

    optimiser.step(loss)
    torch.testing.assert_close(
        model.weights(), ct.fit(trace, "paper", tol=1e-12, **options).model.weights(), rtol=1e-3, atol=0
    )


def test_it_is_a_gamma_density_around_the_shared_weight(trace):
    model = ct.build_model(trace, [ct.Term("eta", "tweet")], prior=3)
    mode = (trace.event_counts()["tweet"] + 1) / (20 * trace.duration)
    weights = np.linspace(0.1, 2, 20)
    gamma = scipy.stats.gamma(3 + 1, scale=mode / 3)
    expected = (gamma.logpdf(weights) - gamma.logpdf(mode)).sum()
    assert model.set_weights(eta=weights).log_prior().item() == pytest.approx(expected)


def test_it_is_zero_without_a_prior(trace):
    for model in (paper(5), ct.build_model(trace), ct.fit(trace, "paper", **KNOWN).model):
        assert model.log_prior() == 0
        model.log_prior().backward()


def test_a_file_without_a_stored_prior_says_so():
    model = ct.load_model(ROOT / "tests/stored/v1/rich.safetensors")
    with pytest.raises(ct.CoevolveError, match=r"no stored prior.*Fit it again"):
        model.log_prior()
    assert ct.fit(ct.read_trace(ROOT / "tests/stored/v1/trace"), model).model.log_prior() < 0
