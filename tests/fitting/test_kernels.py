"""A user's kernel is refused where it would be wrong, and twins start apart."""

import numpy as np
import pytest
import torch

import coevolve_torch as ct
from coevolve_torch.fitting.additive import specification, terms_fit
from coevolve_torch.fitting.solvers import kernel_search

STEADY = ct.Term("eta", "tweet", per="shared")
USERS = 20


class Given(ct.Kernel):
    def __init__(self, components):
        super().__init__()
        self.given = components

    def components(self):
        return self.given


class Free(ct.Kernel):
    """exp(-ωΔ) + share · exp(-5ωΔ), where nothing keeps the share from turning negative."""

    def __init__(self, share):
        super().__init__()
        self.log_decay = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))
        self.share = torch.nn.Parameter(torch.tensor([share], dtype=torch.float64))

    def components(self):
        decays = self.log_decay.exp() * self.share.new_tensor([1.0, 5.0])
        return decays, torch.cat([self.share.new_ones(1), self.share])

    def start_at(self, decay):
        self.log_decay.data.fill_(decay).log_()


def echo(name="echo", **options):
    return ct.Term(name, "tweet", "activity", "shared", **options)


def cascades(delay, end=200, children=0.7):
    """Tweets that each bring a Poisson number of others by the same user, without the library's simulator."""
    random, rows = np.random.default_rng(1), []
    for user in range(USERS):
        times = random.uniform(0, end, random.poisson(0.2 * end))
        while len(times):
            rows += [(time, "tweet", user, user) for time in times]
            parents = np.repeat(times, random.poisson(children, len(times)))
            times = parents + delay(random, len(parents))
            times = times[times < end]
    return ct.read_trace(sorted(rows), start=0, end=end)


def two_scales(slow, fast, quick=0.5):
    return cascades(lambda random, n: random.exponential(np.where(random.random(n) < quick, 1 / fast, 1 / slow)))


@pytest.fixture(scope="module")
def delayed():
    """Its true kernel is exp(-Δ) - exp(-5Δ)."""
    return cascades(lambda random, n: random.exponential(1, n) + random.exponential(0.2, n), end=100)


@pytest.mark.parametrize(
    ("components", "words"),
    [
        ((torch.tensor([1.0, 5.0]), torch.tensor([1.0, -1.0])), "a share of -1"),
        ((torch.tensor([1.0]), torch.tensor([torch.nan])), "a share of nan"),
        ((torch.tensor([0.0]), None), "a decay of 0"),
        ((torch.tensor([torch.inf]), None), "a decay of inf"),
        ((torch.tensor(1.0), None), r"decays of the shape \(\)"),
        ((torch.ones(2), torch.ones(3)), r"2 decays, and shares of the shape \(3,\)"),
        (([1.0], None), "returns list"),
        (torch.ones(2), "does not return a pair"),
    ],
)
def test_an_unusable_kernel_is_refused_at_the_start(delayed, components, words):
    for start in (ct.fit, ct.build_model):
        with pytest.raises(ct.CoevolveError, match=rf"Given of the term echo .*{words}.*ct\.Intensity"):
            start(delayed, [STEADY, echo(kernel=Given(components))])


@pytest.mark.parametrize("solver", ["auto", "adam"])
def test_a_share_that_the_fit_drives_below_zero_is_refused(delayed, solver):
    with pytest.raises(ct.CoevolveError, match=r"a share of -.*ct\.Intensity"):
        ct.fit(delayed, [STEADY, echo(kernel=Free(0.5))], solver=solver)


def test_a_step_too_far_is_taken_back():
    trace, tried = two_scales(1, 5, quick=0.1), []

    class Watched(Free):
        def components(self):
            tried.append(self.share.item())
            return super().components()

    class Squared(Free):
        def components(self):
            decays, shares = super().components()
            return decays, shares.square()

    free, safe = (ct.fit(trace, [STEADY, echo(kernel=kernel)]) for kernel in (Watched(3.0), Squared(0.5)))
    assert min(tried) < 0
    assert free.log_likelihood["total"] == pytest.approx(safe.log_likelihood["total"], abs=0.01)


def test_a_share_that_turns_negative_later_is_refused_wherever_it_is_used(delayed, tmp_path):
    model = ct.build_model(delayed, [STEADY, echo(kernel=Free(0.5))])
    plan = model.plan(delayed)
    model.kernels["echo"].share.data.fill_(-0.5)
    model.save(tmp_path / "model")
    for use in (
        lambda: model.log_likelihood(plan),
        lambda: model.intensity(delayed, "tweet", "0", None, 5),
        lambda: ct.simulate(model, end=5),
        lambda: ct.forecast(model, delayed, 1, runs=2),
        lambda: ct.check_residuals(model, delayed),
        lambda: ct.fit(delayed, model),
        lambda: ct.load_model(tmp_path / "model", modules={"echo.kernel": Free(0.5)}).log_likelihood(delayed),
    ):
        with pytest.raises(ct.CoevolveError, match=r"a share of -0\.5.*ct\.Intensity"):
            use()


TWINS = [STEADY, echo("one"), ct.Term("two", "tweet", ct.Signal(("retweet", "tweet"), "user"), "shared")]


def decays_of(model):
    return sorted(kernel.decays().item() for kernel in model.kernels.values())


@pytest.mark.parametrize("true", [(0.3, 10), (0.1, 200)])
def test_twins_find_both_time_scales_and_match_a_mixture(true):
    trace = two_scales(*true)
    result = ct.fit(trace, TWINS)
    assert decays_of(result.model) == pytest.approx(true, rel=0.25)
    mixture = ct.fit(trace, [STEADY, echo(kernel="mixture")])
    assert result.log_likelihood["total"] > mixture.log_likelihood["total"] - 0.1
    assert decays_of(ct.fit(trace, result).model) == pytest.approx(decays_of(result.model), rel=0.01)


def test_twins_are_parted_for_adam_and_ones_own_loop_and_after_a_fit_that_left_them_equal(monkeypatch, tmp_path):
    trace = two_scales(0.3, 10)
    slow, fast = decays_of(ct.build_model(trace, TWINS))
    assert fast > 5 * slow
    with monkeypatch.context() as patch:
        patch.setattr(specification, "start_apart", lambda model: None)
        for module in (kernel_search, terms_fit):
            patch.setattr(module, "twins_of", lambda model, process: [])
        equal = ct.fit(trace, TWINS, checkpoint=tmp_path / "saved")
    assert np.ptp(decays_of(equal.model)) < 1e-3
    for again in (
        ct.fit(trace, equal),
        ct.fit(trace, TWINS, checkpoint=tmp_path / "saved"),
        ct.fit(trace, TWINS, solver="adam", max_steps=20),
    ):
        assert again.log_likelihood["total"] > equal.log_likelihood["total"] + 50
        assert decays_of(again.model) == pytest.approx([0.3, 10], rel=0.25)


def test_a_kernel_without_start_at_is_learned_too():
    class Unplaced(Free):
        start_at = ct.Kernel.start_at

    trace = two_scales(1, 5, quick=0.1)
    placed, unplaced = (ct.fit(trace, [STEADY, echo(kernel=kind(0.5))]) for kind in (Free, Unplaced))
    assert unplaced.log_likelihood["total"] == pytest.approx(placed.log_likelihood["total"], abs=0.01)
