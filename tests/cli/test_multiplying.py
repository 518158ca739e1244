"""The command, with the table of effects and the neural model."""

import polars as pl
import pytest
from command import coevolve, run
from helpers import ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import coevolve_torch as ct


@pytest.fixture
def data(small, tmp_path):
    ct.write_trace(small[1].window(end=30), tmp_path / "trace")
    return f"data.events={tmp_path / 'trace'}"


def test_effects(data, tmp_path):
    terms = ["linked", "exposure(1)", "repeat"]
    metrics, printed = run("effects", data, f"effects.terms=[{','.join(terms)}]", out=(out := tmp_path / "run"))
    expected = ct.effects(ct.read_trace(tmp_path / "trace"), "retweet", terms)
    assert metrics["effects"]["retweet"]["exposure(1)"]["ratio"] == expected.table["ratio"][1]
    assert pl.read_csv(out / "effects.csv").drop("process").equals(expected.table) and "no table for follows" in printed
    assert (out / "effects.tex").read_text() == expected.to_latex()
    assert coevolve("report", f"run={out}", f"out={tmp_path / 'again'}")[0] == 0
    assert "Whom a user retweets" in (tmp_path / "again/report.html").read_text()


def test_the_neural_model_in_a_sweep_and_after_it(data, tmp_path):
    out, quick = tmp_path / "sweep", ["model=neural", "solver.max_steps=1", "evaluation.protocol=dyglib"]
    assert coevolve("evaluate", "-m", data, *quick, "solver.learning_rate=1e-5,0.05", f"out={out}")[0] == 0
    slow, usual = pl.read_csv(out / "sweep.csv")["validation_score"]
    assert slow < usual and "average precision is" in (out / "1/report.html").read_text()
    assert (
        "validation/log_likelihood/retweet" in EventAccumulator(str(out / "1/tensorboard")).Reload().Tags()["scalars"]
    )
    saved = f"model.path={out / '1'}"
    run("predict", data, saved, "predict.users=[3,stranger]", out=tmp_path / "predicted")
    assert pl.read_csv(tmp_path / "predicted/predicted_follows.csv")["reason"].count() == 20
    assert run("score", data, saved, out=tmp_path / "scored")[0]["log_likelihood_se"]["total"] > 0
    assert coevolve("simulate", saved, "simulation.max_events=20", "report=false", f"out={tmp_path / 'made'}")[0] == 0
    without_rates = f"model.path={ROOT / 'tests/stored/v1/neural'}"
    for words in (["simulate"], ["score", data], ["forecast", data]):
        assert "Use the model rich" in coevolve(*words, without_rates, f"out={tmp_path / 'refused'}")[0]
