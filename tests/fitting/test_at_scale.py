"""What keeps a long log's fit quick and small changes no result. With lower thresholds, a short log shows that."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import safetensors
import torch
from command import PAPER, coevolve, run
from helpers import ROOT, every_term, paper, python, random_edges, random_model, random_trace
from polars.testing import assert_frame_equal

import coevolve_torch as ct
from coevolve_torch.cli.steps import parameters, training
from coevolve_torch.fitting.additive import estimates, information
from coevolve_torch.fitting.held_out import held_out_likelihood
from coevolve_torch.fitting.shards import splitting
from coevolve_torch.fitting.solvers import problem
from coevolve_torch.questions.forecasting import outlook
from coevolve_torch.signals import rows
from coevolve_torch.signals.audiences import feeds
from coevolve_torch.signals.graph import link_join
from coevolve_torch.support import memory, pieces, progress, tensor_files
from coevolve_torch.support.budget import within

KNOWN = {"retweet_decay": 1.0, "follow_decay": 1.0}
IDLE = 60


@pytest.fixture(scope="module")
def trace():
    """Most of its users never act, and one has an id that a spreadsheet would run."""
    active = ct.simulate(paper(20, rho=1e-3), end=15, edges=random_edges(20, 4))
    return active.including(pl.Series(["=1+1", *(f"idle {number}" for number in range(IDLE - 1))]))


@pytest.fixture(scope="module")
def result(trace):
    return ct.fit(trace, tol=1e-12)


@pytest.fixture
def events(trace, tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_MAX_TESTED_EVENTS", 0)
    ct.write_trace(trace, tmp_path / "trace")
    return [f"data.events={tmp_path / 'trace'}", "report=false"]


@pytest.mark.parametrize("budget", [None, "1MB"])
def test_a_rough_curvature_reaches_the_same_optimum(trace, result, monkeypatch, budget):
    kept = []
    core = problem.Problem.core

    def watched(self, point, least):
        found = core(self, point, least)
        kept.append(len(found.kept) / len(point.weights))
        return found

    monkeypatch.setattr(problem, "MANY_EVENTS", 0)
    monkeypatch.setattr(problem.Problem, "core", watched)
    rough = ct.fit(trace, tol=1e-12, memory=budget)
    assert min(kept) < 0.6 and rough.converged and rough.steps <= result.steps + 2
    torch.testing.assert_close(rough.model.weights(), result.model.weights(), rtol=1e-4, atol=0)


def test_taps_that_are_read_in_runs_add_up_alike(trace, result, monkeypatch):
    with torch.no_grad():
        expected = result.model.log_likelihood(trace)
        monkeypatch.setattr(rows, "_READINGS_IN_CACHE", 20)
        assert result.model.log_likelihood(trace) == expected


@pytest.mark.parametrize("plan", ["auto", "torch"])
def test_merged_feeds_give_the_same_rates_and_gradients(monkeypatch, plan):
    """With ties, links that begin late or end, and users who leave."""
    monkeypatch.setenv("COEVOLVE_PLAN", plan)
    merged = []
    build = feeds._feeds
    monkeypatch.setattr(feeds, "_feeds", lambda *given: merged.append(int(given[-1].sum())) or build(*given))
    unfollowing = ct.simulate(paper(15, rho=1e-3, zeta=0.02, nu=0.01), end=15, edges=random_edges(15, 5))
    staying = ct.simulate(paper(15, beta=(0.06, 0.09), rho=1e-2), end=10, edges=random_edges(15, 6))
    for trace in (staying, unfollowing, random_trace(1, 7, 250)):
        model = random_model(trace, [term for term in every_term("pair") if term.audience.offspring.to_followers])
        pairs = model.plan(trace).queries("retweet")
        pairs = pairs.take(torch.arange(len(pairs.user), dtype=torch.int32).repeat(9))
        late = pairs.ordinal.flip(0) > pairs.ordinal
        pairs = pairs._replace(
            time=pairs.time.flip(0).where(late, pairs.time), ordinal=pairs.ordinal.flip(0).maximum(pairs.ordinal)
        )
        found = []
        for fewest in (10**9, 0):
            for name in ("_FEWEST_QUERIES", "_FEWEST_FOLLOWEES", "_SAVING_PER_QUERY"):
                monkeypatch.setattr(feeds, name, fewest)
            rates = model.total_rates(model.plan(trace), "retweet", pairs)
            found.append(
                [rates, *torch.autograd.grad(rates.sum(), list(model.kernels.parameters()), materialize_grads=True)]
            )
        torch.testing.assert_close(*found, rtol=1e-9, atol=1e-12)
    assert sum(merged) > 20


@pytest.mark.parametrize(("per", "plan"), [("user", "auto"), ("source", "torch"), ("path", "auto")])
def test_a_join_in_parts_gives_the_same_likelihood_gradients_and_compensators(monkeypatch, per, plan):
    monkeypatch.setenv("COEVOLVE_PLAN", plan)
    trace = ct.simulate(paper(25, rho=1e-3, zeta=0.02, nu=0.01), end=3, edges=random_edges(25, 15))
    terms = [term for term in every_term("source" if per == "path" else per) if term.audience.offspring.to_followers]
    terms += [
        ct.Term(f"{process}_steady", process, "baseline", "shared") for process in ("retweet", "follow", "unfollow")
    ]
    if per == "path":
        terms[0] = replace(terms[0], per="path")
    model = random_model(trace, terms)

    def numbers():
        whole = model.plan(trace)
        value = model.log_likelihood(whole)
        slopes = torch.autograd.grad(value, list(model.parameters()), materialize_grads=True)
        return value, slopes, [model.compensator(whole, process, np.array([1.0, 2.5])) for process in model.processes]

    expected = numbers()
    parts = []
    gathered = link_join._gathered
    monkeypatch.setattr(link_join, "_gathered", lambda *given: (parts.append(1) or part for part in gathered(*given)))
    for name in ("_SLICES_IN_A_PART", "_SLICES_PER_PLACE", "_FEWEST_TO_CUT"):
        monkeypatch.setattr(link_join, name, 30 if name == "_SLICES_IN_A_PART" else 0)
    for name in ("_FEWEST_QUERIES", "_FEWEST_FOLLOWEES", "_FEWEST_REPEATS", "_SAVING_PER_QUERY"):
        monkeypatch.setattr(feeds, name, 0)
    torch.testing.assert_close(numbers(), expected, rtol=1e-9, atol=1e-12)
    assert len(parts) > 50


@pytest.mark.parametrize("options", [{}, {"model": "paper", **KNOWN}, {"memory": "1MB"}])
def test_errors_that_the_fit_works_out_are_those_of_a_later_table(trace, monkeypatch, options):
    later = ct.fit(trace, **options)
    expected = later.table()
    monkeypatch.setattr(estimates, "linear_spreads", None)  # so the design cannot be made again
    at_once = ct.fit(trace, intervals=True, **options)
    assert_frame_equal(at_once.table(), expected, rel_tol=1e-9, abs_tol=0)
    assert at_once.aic == pytest.approx(later.aic, rel=1e-12)


def test_a_forecast_within_a_budget_is_the_same_on_one_thread(trace, result, monkeypatch):
    expected = ct.forecast(result, trace, 2, runs=60)
    parts = []
    part = splitting.Plan.part
    monkeypatch.setattr(splitting.Plan, "part", lambda *given: parts.append(1) or part(*given))
    limits = []
    in_threads = outlook.in_threads
    monkeypatch.setattr(outlook, "in_threads", lambda *given: limits.append(given[-1]) or in_threads(*given))
    found = ct.forecast(result, trace, 2, runs=60, memory=splitting.bytes_needed(result.model, trace) / 4)
    assert_frame_equal(found.users, expected.users, rel_tol=1e-9)
    assert len(parts) >= 4 and limits == [1, 1]


def test_the_commands_budget_reaches_all_its_work(events, tmp_path, monkeypatch):
    budgets = []
    build = splitting.Shards.__init__

    def watched(self, model, traces, memory=None, *rest, **named):
        budgets.append(memory)
        build(self, model, traces, memory, *rest, **named)

    monkeypatch.setattr(splitting.Shards, "__init__", watched)
    run("evaluate", *events, *PAPER, "model.prior=1", "memory=5MB", out=tmp_path / "evaluate")
    metrics, _ = run("forecast", *events, *PAPER, "forecast.runs=2", "memory=5MB", out=tmp_path / "forecast")
    assert len(budgets) >= 6 and set(budgets) == {5e6} and metrics["aic"]


def test_the_weights_of_a_few_pairs_are_those_of_the_whole_table(trace, result):
    """Also for a user whom the model never saw."""
    model = result.model
    plan = model.plan(trace.including(pl.Series(["a newcomer"])))
    for term in model.terms:
        slots = torch.arange(len(plan.slots[term.name]), dtype=torch.int32).flip(0)
        found = model.table_of(term).of_slots(plan.lookup(term.name), slots)
        assert torch.equal(found, model.slot_weights(plan, term).flip(0))


def test_standard_errors_invert_each_users_hessian(trace, result):
    model = result.model
    terms = model.terms_of("follow")
    plan = model.plan(trace)
    designs = model.designs(plan, "follow")
    table = result.table().filter(process="follow", parameter="weight")
    follows = np.bincount(plan.queries("follow").user, minlength=len(trace.ids))
    for user in (int(follows.argmax()), int(follows.argmin())):
        signals = []
        for design in designs:
            dense = torch.zeros(plan.count("follow"), design.mass.shape[1], dtype=torch.float64)
            hers = design.rows.slot == user
            signals.append(dense.index_add(0, design.rows.row[hers], design.rows.values()[hers]))
        matrix = torch.cat(signals, 1)[plan.queries("follow").user == user]
        weights = torch.cat([model.table_of(term).coefficients()[user] for term in terms]).detach()
        has_prior = weights > 0

        def objective(factors, matrix=matrix[:, has_prior], weights=weights[has_prior]):
            return (matrix @ (weights * factors)).log().sum() + factors.log().sum()

        curvature = -torch.autograd.functional.hessian(objective, torch.ones_like(weights[has_prior]))
        expected = torch.linalg.inv(curvature).diagonal().sqrt() * weights[has_prior]
        found = table.filter(user=trace.ids[user])["se"].to_torch()[has_prior]
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=0)


def test_errors_shares_and_scores_are_the_same_within_a_budget(trace, result, monkeypatch):
    monkeypatch.setattr(information, "_FEWEST_CELLS", 200)
    monkeypatch.setattr(information, "_CELL_BYTES", 10**6)
    budget = splitting.bytes_needed(result.model, trace) / 3
    streamed = ct.fit(trace, tol=1e-12, memory=budget)
    assert_frame_equal(streamed.table(), result.table(), rel_tol=1e-6, abs_tol=0)
    assert streamed.aic == pytest.approx(result.aic, rel=1e-9)

    parts = []
    part = splitting.Plan.part
    monkeypatch.setattr(splitting.Plan, "part", lambda *given: parts.append(1) or part(*given))
    for found, expected in zip(ct.explain(result, trace, memory=budget), ct.explain(result, trace), strict=True):
        assert_frame_equal(found, expected, rel_tol=1e-9)
    with within(budget):
        scores = held_out_likelihood(result.model, trace)
    assert scores["test_log_likelihood"] == pytest.approx(result.log_likelihood["total"], rel=1e-12)
    assert len(parts) >= 6


def test_without_a_budget_the_machines_memory_is_one(trace, result, monkeypatch):
    assert not splitting.Shards(result.model, trace).streaming
    monkeypatch.setattr(splitting, "free_memory", lambda: splitting.bytes_needed(result.model, trace) / 20)
    assert splitting.Shards(result.model, trace).streaming


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "own").write_text("0::/job/step\n")
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text("1000\n")
    assert memory.free_memory() > 0
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert memory.free_memory() == 0


def test_the_command_ends_on_a_device_that_just_holds_the_fit(tmp_path):
    done = python(str(ROOT / "tests/within_capacity.py"), str(tmp_path))
    assert done.returncode == 0, done.stderr[-2000:]
    ends = json.loads(done.stdout)
    assert ends["fit"] == ends["score"] == 0 and ends["refusals"] > 0, ends
    fitted, scored = (json.loads((tmp_path / task / "metrics.json").read_text()) for task in ("fit", "score"))
    assert fitted["aic"] and fitted["shares"] == pytest.approx(scored["shares"])
    assert not any("ran again" in note for note in fitted["notes"])
    assert scored["log_likelihood"] == pytest.approx(fitted["log_likelihood"])


def test_idle_users_add_almost_nothing_to_the_models_file(trace, result, tmp_path, monkeypatch):
    def version(name):
        with safetensors.safe_open(tmp_path / name, "pt") as file:
            return file.metadata()["format_version"]

    result.model.save(tmp_path / "plain")
    monkeypatch.setattr(tensor_files, "_FEWEST_PACKED", 1)
    result.model.save(tmp_path / "packed")
    assert (version("plain"), version("packed")) == ("1", "2")
    torch.testing.assert_close(
        ct.load_model(tmp_path / "packed").state_dict(), result.model.state_dict(), rtol=0, atol=0
    )

    more = trace.including(pl.Series([f"more {number}" for number in range(1000)]))
    ct.fit(more, tol=1e-2).model.save(tmp_path / "more")
    assert ((tmp_path / "more").stat().st_size - (tmp_path / "packed").stat().st_size) / 1000 < 30  # bytes, of 1,500


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_table_in_pieces_is_the_same_and_is_announced(events, tmp_path, monkeypatch, form):
    monkeypatch.setattr(parameters, "_SAMPLED_ROWS", 10**9)
    quiet, _ = run("fit", *events, f"format={form}", out=tmp_path / "whole")
    monkeypatch.setattr(parameters, "_SAMPLED_ROWS", 500)
    monkeypatch.setattr(parameters, "_LARGE", 1000)
    monkeypatch.setattr(pieces, "_ROWS_AT_ONCE", 300)
    told, said = run("fit", *events, f"format={form}", out=tmp_path / "pieces")
    whole, in_pieces = (tmp_path / name / f"params.{form}" for name in ("whole", "pieces"))
    if form == "csv":
        assert in_pieces.read_bytes() == whole.read_bytes() and b",'=1+1," in whole.read_bytes()
    else:
        assert_frame_equal(pl.read_parquet(in_pieces), pl.read_parquet(whole), check_exact=True)
    assert "params=fitted" in said and len(told["notes"]) == len(quiet["notes"]) + 1


@pytest.mark.filterwarnings("ignore:The fit has not converged")
@pytest.mark.parametrize("options", [{}, {"solver": "adam", "max_steps": 1}])
def test_fitted_weights_are_those_whose_signal_reaches_an_event(trace, options):
    result = ct.fit(trace, **options)
    plan = result.model.plan(trace)
    table = result.table()
    expected = []
    for term in result.model.terms:
        owners = plan.design(term, result.model.kernel_of(term)).rows.slot.unique().numpy()
        has_event = pl.col(term.per).is_in(trace.ids.gather(owners).to_list())
        expected.append(table.filter(has_event | (pl.col("parameter") != "weight"), term=term.name))
    found = result.pieces(only_fitted=True).whole()
    assert_frame_equal(found, pl.concat(expected), check_exact=True)
    assert found.height < table.height / 3


def test_the_key_params(trace, events, tmp_path):
    run("fit", *events, *PAPER, "params=fitted", out=tmp_path / "fitted")
    assert pl.read_csv(tmp_path / "fitted/params.csv", infer_schema=False).height == len(trace.ids) - IDLE
    metrics, _ = run("fit", *events, *PAPER, "params=false", out=tmp_path / "none")
    assert metrics["aic"] and not (tmp_path / "none/params.csv").exists() and "params.csv" not in metrics["files"]
    assert "Choose from: all, fitted" in coevolve("fit", *events, "params=some")[0]


def test_long_steps_show_progress(trace):
    done = {}

    class Bar:
        def __init__(self, title, total, unit):
            self.title = title
            self.left = total

        def update(self, count):
            self.left = self.left and self.left - count

        def set_postfix_str(self, *_):
            pass

        def close(self):
            done[self.title] = self.left

    with progress.showing(Bar):
        result = ct.fit(trace, "paper", **KNOWN)
        result.table()
        ct.explain(result, trace)
        held_out_likelihood(result.model, trace)
    titles = ("Finding the signals of retweets", "Standard errors", "Dividing the events among the terms", "Scoring")
    assert [done[title] for title in titles] == [0] * 4


@pytest.mark.parametrize(
    ("key", "value", "limit"),
    [
        ("model.prior", 1e308, "1e+15"),
        ("model.retweet_decay", 1e308, "1e+100"),
        ("solver.batches", 10**9, "4096"),
        ("solver.points", 1e12, "10000"),
    ],
)
def test_a_setting_past_reason_is_refused_with_its_limit(trace, key, value, limit):
    with pytest.raises(ct.CoevolveError) as refusal:
        ct.fit(trace, "paper", **{key.partition(".")[2]: value})
    assert f"at most {limit}," in str(refusal.value)
    assert f"{key} can be at most {limit}," in coevolve("fit", "data.events=absent.csv", f"{key}={value}")[0]
