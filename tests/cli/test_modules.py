"""A user's module on the command line, built from her own config and from no stored one."""

import json
import sys
from pathlib import Path

import polars as pl
import pytest
from command import PAPER, coevolve

import coevolve_torch as ct

SOURCE = """
from pathlib import Path

import torch
import coevolve_torch as ct


class Hers(ct.Intensity):
    def __init__(self, half_life=1):
        super().__init__()
        Path("built").touch()
        self.reads = (f"exposure({half_life})",)
        self.weights = torch.nn.Parameter(torch.zeros(2))

    def forward(self, pairs):
        return self.weights[0] + self.weights[1] * pairs.values[:, 0].clamp(max=1)
"""
HERS = "model.intensities.retweet._target_=her_file.Hers"
FIT = ("fit", "data.events=trace", *PAPER, "solver.points=2")


@pytest.fixture(autouse=True)
def her_folder(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "her_file", raising=False)
    Path("her_file.py").write_text(SOURCE)
    ct.write_trace(small[1].window(end=30), "trace")


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_it_is_fitted_reported_and_used_again_only_if_she_names_it():
    assert coevolve(*FIT, HERS, "out=a")[0] == 0
    fitted = metrics("a")
    assert fitted["log_likelihood_se"]["retweet"] > 0 and len(fitted["modules"]) == 2
    assert "weights[1]" in Path("a/report.html").read_text(encoding="utf-8")
    assert pl.read_csv("a/params.csv").filter(term="Hers")["se"].count() == 2

    Path("built").unlink()
    for words in (("report", "run=a", "out=b"), ("score", "data.events=trace", "model.path=a", "out=b")):
        assert "model.intensities.retweet._target_" in coevolve(*words)[0]
    assert not Path("built").exists()

    again = ("data.events=trace", "model.path=a", HERS, "report=false")
    assert coevolve("report", "run=a", HERS, "out=c")[0] == 0
    assert coevolve("score", *again, "out=d")[0] == 0
    assert metrics("d")["log_likelihood"]["total"] == pytest.approx(fitted["log_likelihood"]["total"])
    assert coevolve("simulate", *again, "simulation.end=2", "out=e")[0] == 0
    assert (ct.read_trace("e").start, ct.read_trace("e").end) == (30, 32)
    assert coevolve("fit", *again, "out=f")[0] == 0


def test_a_sweep_over_its_argument_finds_the_better_one():
    words = (*FIT, "-m", HERS, "model.intensities.retweet.half_life=0.7,50", "report=false", "out=a")
    assert coevolve(*words)[0] == 0
    assert metrics("a/0")["validation_score"] > metrics("a/1")["validation_score"]


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("model.intensities.retweet._target_=her_fiel.Hers", "Cannot build her_fiel.Hers"),
        ("model.intensities.retweet.half_life=2", "names no class"),
        ("model.intensities.like._target_=her_file.Hers", "Choose from: tweet"),
        ("model.intensities.retweet._target_=torch.nn.Tanh", "subclass of ct.Intensity"),
    ],
)
def test_a_wrong_target_is_one_error(word, message):
    assert message in coevolve(*FIT, word, "out=a")[0]
