"""The command line, as a user types it."""

import json
import math
import shutil
from pathlib import Path

import polars as pl
import pytest
from command import PAPER, QUICK, coevolve, run
from helpers import CASES, SHARED, needs_reference_data, python
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import coevolve_torch as ct
from coevolve_torch.cli.schema import TASKS


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch, small):
    """Work in a folder that holds a trace."""
    monkeypatch.chdir(tmp_path)
    ct.write_trace(small[1].window(end=30), "trace")


@needs_reference_data
@pytest.mark.parametrize("name", CASES)
def test_reference_cases(name):
    folder = SHARED / "cases" / name
    expected = json.loads((folder / "expected.json").read_text())
    words = [f"data.{table}={folder / table}.csv" for table in ("events", "edges", "users")]
    words += [f"data.{key}={expected[key]}" for key in ("start", "end")]
    words += [f"model.{key}={expected[key]}" for key in ("retweet_decay", "follow_decay", "trigger")]
    found = run("score", *words, f"model.params={folder / 'params.csv'}", out="scored")[0]["log_likelihood"]
    assert {name: found[name] for name in expected["log_likelihood"]} == pytest.approx(
        expected["log_likelihood"], rel=1e-9
    )


@needs_reference_data
def test_the_paper_model_on_real_data():
    data = [f"data.{table}={SHARED / 'data/github2013' / table}.csv" for table in ("events", "edges")]
    metrics, printed = run(
        "fit", "model=paper", *data, "model.retweet_decay=1.1574e-5", "model.follow_decay=1.1574e-5", *QUICK, out="a"
    )
    assert metrics["converged"] and math.isfinite(metrics["log_likelihood"]["total"]) and "background" in printed
    assert metrics["events"] | {"tweet": 5515, "retweet": 10321, "follow": 1412} == metrics["events"]


def test_fit_then_everything_that_takes_a_model():
    fitted = run("fit", "data.events=trace", *PAPER, "report=false", out="a")[0]
    assert fitted["converged"] and fitted["gap"] <= 1e-5 and fitted["decays"] == {"retweet": 1, "follow": 1}
    assert fitted["exposure_test"]["p_value"] < 0.01 and fitted["aic"] < fitted["bic"]
    for at, given in enumerate((["model.path=a/model.safetensors"], ["model.params=a/params.csv", *PAPER[1:]])):
        assert run("score", "data.events=trace", *given, out=f"b{at}")[0]["log_likelihood"] == pytest.approx(
            fitted["log_likelihood"], rel=1e-12
        )
    saved = ["data.events=trace", "model.path=a", "report=false"]
    run("predict", *saved, "predict.users=[3,007]", "predict.k=2", out="c")
    assert pl.read_csv("c/predicted_follows.csv", infer_schema=False)["user"].to_list() == ["3", "3", "007", "007"]
    scenario = ["forecast.posts=[1,2]", "forecast.scale.3=2", "forecast.horizon=2", "forecast.runs=5"]
    assert run("forecast", *saved, *scenario, out="d")[0]["forecast"]["totals"]["tweets"]["mean"] > 0
    assert run("evaluate", *saved, out="e")[0]["link"]["coevolve"]["mrr"] > 0.1
    simulated = run("simulate", "model.path=a", "simulation.max_events=1e3", "format=parquet", "report=false", out="f")[
        0
    ]
    assert (
        run("convert", "data.events=f", out="g")[0]["events"] == simulated["events"]
        and simulated["stop_reason"] == "max_events"
    )
    assert coevolve("report", "a")[0] == 0 and "Answers" in Path("a/report.html").read_text()


def test_tensorboard_reads_back():
    metrics = run("fit", "data.events=trace", "solver=mm", *PAPER, *QUICK, out="a")[0]
    log = EventAccumulator("a/tensorboard").Reload()
    for name in ("follow", "total"):
        steps = log.Scalars(f"log_likelihood/{name}")
        assert len(steps) > 3 and steps[-1].value == pytest.approx(metrics["log_likelihood"][name], rel=1e-6)
    assert log.Scalars("gap/total")[-1].value == pytest.approx(metrics["gap"], rel=1e-5)
    assert log.Histograms("weights/eta")[0].histogram_value.num == 60 and log.Scalars("final/log_likelihood.total")
    assert b"model.retweet_decay" in b"".join(log.PluginTagToContent("hparams").values())


def test_impossible_events_are_null_and_counted():
    ct.draw_parameters(60, beta=0).write_csv("params.csv")
    metrics = run("score", "data.events=trace", "model.params=params.csv", *PAPER, out="a")[0]
    assert metrics["log_likelihood"]["total"] is None and metrics["impossible_events"] == metrics["events"]["retweet"]


def test_extensions_and_terms_from_the_config():
    weights = [
        "simulation.weights.zeta=0.05",
        "simulation.weights.nu=0.1",
        "simulation.users=40",
        "simulation.weights.mu=0.005",
    ]
    run("simulate", "model.unfollow=true", *weights, "simulation.end=20", "report=false", out="a")
    more = [
        "model.unfollow=true",
        "model.breaks=[10]",
        "model.connections=pair",
        "model.terms.buzz={process:follow,signal:buzz,decay:2}",
    ]
    metrics = run("fit", "data.events=a", *PAPER, *more, "report=false", out="b")[0]
    assert metrics["log_likelihood"]["unfollow"] < 0 and {"buzz", "nu"} <= set(pl.read_csv("b/params.csv")["term"])


@pytest.mark.parametrize("name", ["a b, [c]=~é (1)", "2024", "it's ${x} \\"])
def test_awkward_paths(name):
    shutil.copy("trace/events.csv", name)
    assert run("convert", f"data.events={name}", out=f"{name}.{name}")[0]["events"]["tweet"] > 0


def test_an_earlier_run_is_kept_unless_asked():
    run("convert", "data.events=trace", out="a")
    assert "overwrite=true" in coevolve("fit", "data.events=trace", "out=a")[0]
    run("fit", "data.events=trace", *PAPER, *QUICK, "overwrite=true", out="a")
    assert Path("a/params.csv").exists() and not Path("a/events.csv").exists()


def test_a_users_own_config_folder():
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/slow.yaml").write_text("defaults: [paper, _self_]\nretweet_decay: 0.25\nfollow_decay: 1\n")
    Path("mine/job.yaml").write_text("defaults: [coevolve, {override model: slow}, _self_]\ndata: {events: trace}\n")
    for out, words in (("a", ["model=slow", "data.events=trace"]), ("b", ["--config-name", "job"])):
        assert run("fit", "--config-dir", "mine", *words, *QUICK, out=out)[0]["decays"]["retweet"] == 0.25


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_sweep_keeps_its_results_when_one_job_fails(launcher):
    words = [
        "fit",
        "-m",
        "data.events=trace",
        "model=paper",
        "model.retweet_decay=-1,1,30",
        "model.follow_decay=1",
        *QUICK,
    ]
    done = python("-m", "coevolve_torch", *words, f"hydra/launcher={launcher}", "out=sweep")
    assert done.returncode == 1 and "1 of the sweep's jobs failed" in done.stderr and "Traceback" not in done.stderr, (
        done.stderr
    )
    table = pl.read_csv("sweep/sweep.csv")
    assert table["validation_score"][1] > table["validation_score"][2] and "retweet_decay" in table["error"][0]
    assert ct.load_model("sweep/2").decays["retweet"] == 30
    assert "earlier run" in coevolve(*words, "out=sweep")[0]


MISTAKES = {
    "fit data.events=nowhere.csv": "nowhere.csv",
    "fit data.events=swapped.csv": "order",
    "fit data.events=trace model.retweet_decay=-1": "above 0 or auto",
    "fit --events x.csv": "Write data.events=x.csv",
    "fit x.csv": "data.events=x.csv",
    "fit data.events=trace data.start=20 data.end=10": "window is empty",
    "score data.events=trace model.path=damaged.safetensors": "damaged",
    "fit data.evnts=trace": "Did you mean data.events",
    "fit data.events=trace model=papper": "Choose from: neural, paper, rich",
    "fit data.events=trace solver.name=lbfgs": "Choose from: auto, mm",
    "fitt": "Did you mean fit",
    "fit": "data.events=FILE",
    "fit data.events=trace device=cuda:99": "absent",
    "fit data.events=trace model.retweet_decay=1,2": "multirun",
    "fit data.events=trace out=swapped.csv": "is a file",
    "score data.events=trace model.params=params.csv": "model.retweet_decay to a number",
    "simulate simulation.users=0": "whole number above 0",
    "study study=degrees study.nope=1": "nope",
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_newcomers_mistakes_get_one_short_message(words, capsys):
    Path("swapped.csv").write_text("time,kind,user,source\ntweet,1,a,a\n")
    Path("damaged.safetensors").write_bytes(b"\x10" + bytes(40))
    ct.draw_parameters(60).write_csv("params.csv")
    message = coevolve(*words.split())[0]
    assert MISTAKES[words] in message and "\n" not in message and len(message) < 500 and not capsys.readouterr().err


def test_a_full_disk():
    limit = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
    limit += "resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))"
    run("fit", "data.events=trace", *PAPER, *QUICK, out="compiled")
    for task in ("convert", "fit"):
        done = python(
            "-B",
            "-c",
            f"{limit}; from coevolve_torch.cli.main import main; main()",
            task,
            "data.events=trace",
            *PAPER,
            *QUICK,
            f"out={task}",
        )
        assert done.returncode == 1 and "space" in done.stderr and "Traceback" not in done.stderr, done.stderr
        assert not [path for path in Path(task).iterdir() if path.is_file()]


def test_help_and_config_errors_import_no_torch():
    assert all(f"coevolve {task} " in coevolve("--help")[1] for task in TASKS[1:])
    for words in (["--help"], ["fit", "solver.tol=-1"], ["fit", "model.prior=[1]"]):
        imported = python("-X", "importtime", "-m", "coevolve_torch", *words).stderr
        assert "coevolve_torch.cli.main" in imported and " torch\n" not in imported
