"""Derivatives of the likelihood, on both segment backends."""

import importlib.util

import pytest
import torch
from helpers import every_term, random_model, random_trace
from torch.autograd import gradcheck, gradgradcheck

import coevolve_torch as ct
from coevolve_torch.signals.fading import scan as scans
from coevolve_torch.support.segments import backend, sorted_segment_sum

needs_scatter = pytest.mark.skipif(
    importlib.util.find_spec("torch_scatter") is None, reason="scripts/install-scatter builds it"
)


@pytest.fixture(params=["native", pytest.param("torch_scatter", marks=needs_scatter)])
def segments(request, monkeypatch):
    monkeypatch.setenv("COEVOLVE_SEGMENTS", request.param)
    assert backend() == request.param


class Scored(torch.nn.Module):
    def __init__(self, model, trace):
        super().__init__()
        self.model, self.plan = model, model.plan(trace)

    def forward(self):
        return self.model.log_likelihood(self.plan)


def check_both_derivatives(model, trace, fast):
    scored = Scored(model, trace)
    names, values = zip(*((name, p) for name, p in scored.named_parameters() if p.requires_grad), strict=True)
    assert any("offset" in name for name in names)

    def function(vector):
        parts = vector.split([value.numel() for value in values])
        tensors = {name: part.view_as(value) for name, part, value in zip(names, parts, values, strict=True)}
        return torch.func.functional_call(scored, tensors, ())

    torch.manual_seed(0)
    vector = torch.nn.utils.parameters_to_vector(values).detach().requires_grad_()
    assert gradcheck(function, vector, fast_mode=fast) and gradgradcheck(function, vector, fast_mode=fast)


@pytest.mark.parametrize("gap", [1, 1e6])
def test_paper_model_with_ties_and_long_gaps(segments, gap):
    rows = [(0, "tweet", "a", "a"), (0, "retweet", "b", "c"), (0.5, "retweet", "b", "a"), (0.5, "tweet", "a", "a")]
    rows += [(0.7, "follow", "d", "b"), (0.9, "retweet", "b", "a"), (1 + gap, "retweet", "c", "a")]
    rows += [(1 + gap, "retweet", "d", "a"), (1.5 + gap, "follow", "c", "a"), (2 + gap, "unfollow", "c", "b")]
    trace = ct.read_trace(rows, [("b", "a"), ("c", "b"), ("b", "c"), ("d", "a")], start=0.2, end=3 + gap)
    model = random_model(trace, "paper").set_weights(eta=1 / gap, mu=0.1 / gap, rho=0.1 / gap)
    for kernel in model.kernels.values():
        kernel.start_at(1.0)
    check_both_derivatives(model, trace, fast=False)


@pytest.mark.parametrize("per", ["user", "source"])
def test_every_term(segments, per):
    trace = random_trace(3, late=True)
    model = random_model(trace, every_term(per, kernel="mixture" if per == "user" else "exponential"))
    for kernel in model.kernels.values():
        kernel.offset.requires_grad_(True)
        kernel.start_at(0.7)
    check_both_derivatives(model, trace, fast=True)


def test_segment_sums_and_both_their_derivatives(segments):
    values, segment = torch.rand(7, 2, dtype=torch.float64), torch.tensor([0, 0, 2, 2, 2, 3, 3], dtype=torch.int32)

    def plain(x):
        return torch.zeros(5, 2, dtype=x.dtype).index_add(0, segment, x).pow(3).sum()

    def ours(x):
        return sorted_segment_sum(x, segment, 5).pow(3).sum()

    for derive in (lambda f, x: f(x), torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
        torch.testing.assert_close(derive(ours, values), derive(plain, values))


@pytest.mark.parametrize("rows", [0, 1, 2, 7, 64, 101])
def test_the_parallel_scan_equals_the_sequential_one(rows):
    factor, arrivals = torch.rand(2, rows, 3, dtype=torch.float64)
    torch.testing.assert_close(scans._by_halving(factor, arrivals), scans.scan(factor, arrivals))
