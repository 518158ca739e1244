"""What TensorBoard shows during a fit, after a resume and after a sweep; and a job that comes back."""

import os
import signal
from pathlib import Path

import pytest
import torch
from command import PAPER, QUICK, coevolve, run
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

import coevolve_torch as ct
from coevolve_torch.reporting.tensorboard import TensorBoardLog

FIT = ["fit", "data.events=trace", "solver=mm", "model.prior=1", "solver.tol=1e-11", *PAPER, *QUICK]


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch, small):
    monkeypatch.chdir(tmp_path)
    ct.write_trace(small[1].window(end=20), "trace")


def curves(folder):
    log = EventAccumulator(f"{folder}/tensorboard").Reload()
    return {tag: [(point.step, point.value) for point in log.Scalars(tag)] for tag in log.Tags()["scalars"]}


def stopped(monkeypatch, *words, number=signal.SIGTERM):
    step = TensorBoardLog.step

    def watch(log, now):
        step(log, now)
        if (now.process, now.step) == ("follow", 2):
            os.kill(os.getpid(), number)

    with monkeypatch.context() as patch:
        patch.setattr(TensorBoardLog, "step", watch)
        assert coevolve(*words)[0] == 128 + number


def test_totals_show_while_a_fit_runs_and_a_resume_keeps_its_curves(monkeypatch):
    run(*FIT, out="whole")
    stopped(monkeypatch, *FIT, "out=a")
    early = curves("a")
    assert len(early["log_likelihood/total"]) > 5 and early["2_pace_and_memory/memory_GB"][-1][1] > 0.1
    assert sorted(early)[0] == "1_log_likelihood_per_event/all" and "2_pace_and_memory/steps_per_second" in early
    run(*FIT, "resume=true", out="a")
    whole, resumed = ({tag: points for tag, points in curves(f).items() if "pace" not in tag} for f in ("whole", "a"))
    assert resumed == whole


def test_a_sweep_shows_the_varied_keys_beside_few_scores():
    assert (
        coevolve(
            *FIT[:2], "-m", *PAPER[::2], "model.retweet_decay=0.5,2", "model.trigger=own,exposure", *QUICK, "out=s"
        )[0]
        == 0
    )
    content = EventAccumulator("s/3/tensorboard").Reload().PluginTagToContent("hparams")["_hparams_/session_start_info"]
    shown = HParamsPluginData.FromString(content).session_start_info.hparams
    assert {key: value.number_value or value.string_value for key, value in shown.items()} == {
        "model.retweet_decay": 2,
        "model.trigger": "exposure",
    }
    assert [tag for tag in curves("s/3") if "final" in tag] == [
        f"final/{name}" for name in ("validation_score", "log_likelihood.total", "gap")
    ]


def test_nearly_equal_weights_have_a_histogram(small):
    result, notes = ct.fit(small[1], "paper", retweet_decay=1, follow_decay=1), []
    result.model.set_weights(eta=1e9 + torch.arange(60.0).double() % 2 * 1.2e-7, mu=0, beta=5e-324)
    log = TensorBoardLog(Path("log"), notes.append)
    log.begin(False, small[1].event_counts(), 60, 60.0), log.fit(result), log.close()
    assert not notes and EventAccumulator("log").Reload().Histograms("weights/eta")[0].histogram_value.num == 60


@pytest.mark.parametrize("method", ["__init__", "add_scalar", "add_histogram_raw"])
def test_monitoring_never_ends_a_fit(method, monkeypatch):
    monkeypatch.setattr(f"torch.utils.tensorboard.SummaryWriter.{method}", lambda *_, **__: 1 / 0)
    metrics = run(*FIT, out="a")[0]
    assert metrics["converged"] and sum("TensorBoard" in note for note in metrics["notes"]) == 1


@pytest.mark.parametrize(
    "words", [["out=a"], ["out=a", "overwrite=true"], [], ["-m", "seed=0,1", "validation=false", "out=a"]]
)
def test_a_job_that_slurm_requeues_resumes_by_itself(words, monkeypatch, capsys):
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    stopped(monkeypatch, *FIT, *words, number=signal.SIGUSR1)
    assert "A checkpoint is saved" in capsys.readouterr().err
    if words == ["out=a"]:
        assert "resume=true" in coevolve(*FIT, *words)[0]  # the same command again in one allocation is no requeue
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    status, said = coevolve(*FIT, *words)
    assert status == 0 and "Resumed" in said
