"""No file of the user's is ever replaced or removed."""

import shutil
from pathlib import Path

import pytest
from command import PAPER, QUICK, coevolve, run

import coevolve_torch as ct

FIT = ["fit", "data.events=trace", *PAPER, *QUICK]


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch, small):
    monkeypatch.chdir(tmp_path)
    ct.write_trace(small[1].window(end=8), "trace")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("more", [[], ["overwrite=true"], ["resume=true"], ["partitions=2", "overwrite=true"]])
def test_convert_keeps_her_input(more):
    Path("d").mkdir()
    Path("d/events.csv").write_text("time,kind,user,source,text\n1,tweet,a,a,hello\n2,retweet,b,a,again\n")
    for name in ("users.csv", "users.parquet"):
        Path("d", name).write_text("user,age\na,3\n")
    before, message = contents("d"), coevolve("convert", "data.events=d/events.csv", "out=d", *more)[0]
    assert "never replaced" in message and "overwrite=true" not in message and contents("d") == before
    with pytest.raises(ct.CoevolveError, match="never replaced"):
        ct.write_trace(ct.read_trace("d/events.csv"), "d", overwrite=True)


@pytest.mark.parametrize(
    "words",
    [
        FIT,
        ["evaluate", *FIT[1:], "evaluation.baselines=false"],
        ["influence", "data.events=trace", "report=false"],
        ["convert", "data.events=trace", "partitions=1"],
    ],
)
def test_every_name_that_a_task_writes_is_guarded(words):
    run(*words, out="usual")
    names = [
        path.relative_to("usual") for path in contents("usual") if path.parts[1] not in ("tensorboard", ".coevolve")
    ]
    for number, name in enumerate(names):
        (hers := Path(str(number), name)).parent.mkdir(parents=True)
        hers.write_text("mine")
        assert str(hers) in coevolve(*words, f"out={number}", "overwrite=true")[0] and hers.read_text() == "mine"
    assert len(names) > 5


def test_overwrite_replaces_a_runs_files_but_not_hers_beside_them_or_her_changes():
    run(*FIT, out="a")
    hers = [
        Path("a/notes.txt"),
        Path("a/scores.csv"),
        Path("a/tensorboard/events.out.tfevents.1.hers"),
        Path("a/shares.csv"),
    ]
    for path in hers:
        path.write_text("mine")
    assert "shares.csv" in coevolve(*FIT, "out=a", "overwrite=true")[0]
    run("convert", "data.events=trace", "overwrite=true", out="a")
    assert all(path.read_text() == "mine" for path in hers) and not Path("a/params.csv").exists()


def test_a_run_without_a_ledger_is_known_by_its_metrics():
    run(*FIT, out="a")
    shutil.rmtree("a/.coevolve")
    Path("a/scores.csv").write_text("mine")
    assert "overwrite=true" in coevolve(*FIT, "out=a")[0]
    assert "scores.csv" in coevolve("evaluate", *FIT[1:], "out=a", "overwrite=true")[0]
    assert "Resumed" in run(*FIT, "resume=true", out="a")[1]
    shutil.rmtree("a/.coevolve")
    assert "Resumed" not in run(*FIT, "overwrite=true", out="a")[1]


def test_a_sweep_and_a_report_keep_her_files():
    run(*FIT, out="a")
    for name, words in (("a/report.html", ["report", "a"]), ("s/sweep.csv", [*FIT, "-m", "seed=0,1", "out=s"])):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("mine")
        assert "never replaced" in coevolve(*words, "overwrite=true")[0] and Path(name).read_text() == "mine"
