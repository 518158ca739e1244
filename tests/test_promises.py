"""What a release promises: its interface, and that the files it stored still open."""

import inspect
import json
import re
import shutil

import pytest
import safetensors
import safetensors.torch
import torch
from command import PAPER, QUICK, coevolve
from helpers import ROOT

import coevolve_torch as ct
from coevolve_torch.cli.schema import GROUPS, TASKS, defaults, group_options

STORED = ROOT / "tests/stored/v1"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def interface():
    lines = [f"task {task}" for task in TASKS] + [f"key {key} = {value!r}" for key, value in defaults().items()]
    lines += [f"group {group}={option}" for group in GROUPS for option in group_options(group)]
    for name in ct.__all__:
        thing = getattr(ct, name)
        if inspect.ismodule(thing):
            lines += [f"{name}.{inner}{signature(getattr(thing, inner))}" for inner in thing.__all__]
        else:
            built_by_users = not inspect.isclass(thing) or name in ("Term", "Signal", "Schedule", "Scenario")
            lines.append(name + (signature(thing) if built_by_users else ""))
    for name, members in supported_members().items():
        methods = [member for member in members if inspect.isfunction(getattr(getattr(ct, name), member, None))]
        lines += [f"{name}.{m}{signature(getattr(getattr(ct, name), m)) if m in methods else ''}" for m in members]
    return lines


def supported_members():
    rows = re.findall(r"(?m)^\| `([A-Z]\w+)` \| (.*) \|$", (ROOT / "docs/reference.md").read_text(encoding="utf-8"))
    return {name: re.findall(r"`(\w+)`", members) for name, members in rows}


def test_the_interface_is_pinned(small):
    assert interface() == (ROOT / "tests/interface.txt").read_text(encoding="utf-8").splitlines()
    found = ct.evaluate(small[1], "paper", retweet_decay=1, follow_decay=1, baselines=False)
    neural = ct.load_model(STORED / "neural/model.safetensors")
    for thing in (small[1], found, found.model, found.fit, neural, ct.effects(small[1])):
        assert all(hasattr(thing, member) for member in supported_members()[type(thing).__name__])


def test_stored_files_give_their_numbers(tmp_path):
    expected, trace = json.loads((STORED / "expected.json").read_text()), ct.read_trace(STORED / "trace")
    assert trace.event_counts() == expected["events"]
    assert ct.read_trace(STORED / "parquet").to_polars().equals(trace.to_polars())
    models = {name: ct.load_model(STORED / f"{name}.safetensors") for name in ("paper", "rich", "extended")}
    assert models["rich"].fitted and models["paper"].fitted  # so their forecasts are calibrated
    models["params"] = ct.paper_model(STORED / "params.csv", retweet_decay=1, follow_decay=1)
    assert {name: m.log_likelihood(trace).item() for name, m in models.items()} == pytest.approx(
        expected["models"], rel=1e-10
    )
    shutil.copy(STORED / "checkpoint.safetensors", tmp_path / "saved")
    resumed = ct.fit(trace, "paper", solver="mm", retweet_decay=1, follow_decay=1, checkpoint=tmp_path / "saved")
    assert resumed.log_likelihood["total"] == pytest.approx(expected["resumed"], rel=1e-10)
    assert min(step.step for step in resumed.history if step.step) == 3


def test_a_stored_checkpoint_of_the_rich_model_resumes(tmp_path):
    expected = json.loads((STORED / "rich-checkpoint.json").read_text())
    shutil.copy(STORED / "rich-checkpoint.safetensors", tmp_path / "saved")
    resumed = ct.fit(ct.read_trace(STORED / "trace"), "rich", tol=1e-12, checkpoint=tmp_path / "saved")
    assert resumed.converged and resumed.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-7)
    assert min(step.step for step in resumed.history) == expected["stopped_at"] < resumed.steps


def test_a_stored_neural_model_gives_its_scores_and_its_checkpoint_resumes(tmp_path):
    trace, model = ct.read_trace(STORED / "neural"), ct.load_model(STORED / "neural/model.safetensors")
    for process, expected in json.loads((STORED / "neural/expected.json").read_text()).items():
        scores = model.score(trace, process, "u0", trace.users, trace.end).clamp(min=-99)
        assert scores.tolist() == pytest.approx(expected, abs=1e-4)
    shutil.copy(STORED / "neural/checkpoint.safetensors", tmp_path / "saved")
    resumed = ct.fit(trace, "neural", module=torch.nn.LazyLinear(2), max_steps=2, checkpoint=tmp_path / "saved")
    assert resumed.history[0].step == 2


def test_stored_models_with_modules_give_their_scores():
    folder = ROOT / "tests/stored/modules"
    trace = ct.read_trace(STORED / "neural")
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        model = ct.load_model(folder / f"{name}.safetensors")
        rates = model.intensity(trace, "retweet", "u0", trace.users, trace.end)
        assert rates.tolist() == pytest.approx(expected, rel=1e-4)


def test_a_stored_checkpoint_of_adam_resumes(tmp_path):
    expected = json.loads((STORED / "adam-checkpoint.json").read_text())
    shutil.copy(STORED / "adam-checkpoint.safetensors", tmp_path / "saved")
    options = {"solver": "adam", "retweet_decay": 1, "follow_decay": 1, "prior": 1, "max_steps": expected["steps"]}
    resumed = ct.fit(ct.read_trace(STORED / "trace"), "paper", checkpoint=tmp_path / "saved", **options)
    assert resumed.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-10)
    assert resumed.history[0].step == expected["stopped_at"]


def test_a_stored_run_is_reported_on_and_its_list_of_files_tells_ours_from_hers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("run", "trace"):
        shutil.copytree(STORED / folder, folder)
    assert coevolve("report", "run=run", "out=shown")[0] == 0
    assert "not identified" in (tmp_path / "shown/report.html").read_text(encoding="utf-8")
    again = ("fit", "data.events=trace", *PAPER, *QUICK, "out=run", "overwrite=true")
    shares = tmp_path / "run/shares.csv"
    as_written = shares.read_bytes()
    shares.write_bytes(as_written + b"her own row\n")
    assert "never replaced" in coevolve(*again)[0]
    shares.write_bytes(as_written)
    assert coevolve(*again)[0] == 0


@pytest.mark.parametrize("name", ["paper", "checkpoint"])
def test_newer_and_damaged_files_are_refused(name, tmp_path):
    path, stored = tmp_path / "file", STORED / f"{name}.safetensors"
    with safetensors.safe_open(stored, "pt") as file:
        newer = safetensors.torch.save(safetensors.torch.load_file(stored), file.metadata() | {"format_version": "2"})
    content = stored.read_bytes()
    for changed, message in (
        (newer, "version 2.*Upgrade"),
        (content[:-9], "damaged"),
        (content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
    ):
        path.write_bytes(changed)
        with pytest.raises(ct.CoevolveError, match=message):
            ct.load_model(path) if name == "paper" else ct.fit(ct.read_trace(STORED / "trace"), checkpoint=path)


def test_a_newer_trace_is_refused(tmp_path):
    shutil.copytree(STORED / "trace", tmp_path, dirs_exist_ok=True)
    (tmp_path / "trace.json").write_text('{"format_version": 2}')
    with pytest.raises(ct.CoevolveError, match=r"version 2.*Upgrade"):
        ct.read_trace(tmp_path)
