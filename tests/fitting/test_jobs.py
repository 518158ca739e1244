"""Devices, memory budgets, workers and checkpoints."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from command import run
from helpers import ROOT, paper, python

import coevolve_torch as ct
from coevolve_torch.fitting.shards.splitting import Shards, balanced_parts

KNOWN = {"retweet_decay": 1.0, "follow_decay": 1.0}
LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
CUDA_PYTHON = sys.executable if torch.version.cuda else os.environ.get("COEVOLVE_CUDA_PYTHON")
needs_mock = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot have a device written in Python",
)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


def start(*arguments, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *map(str, arguments)], text=True, env=LOOPBACK | environment, **pipes)


@pytest.mark.parametrize("device", [pytest.param("mock", marks=needs_mock), pytest.param("cuda", marks=needs_cuda)])
def test_a_device_agrees_with_the_cpu_and_steps_never_wait(device, tmp_path):
    done = python(ROOT / "tests/on_device.py", device, tmp_path / "operations")
    assert done.stdout.strip() == "agreed", done.stderr[-3000:]


@pytest.mark.skipif(not CUDA_PYTHON, reason="torch is no CUDA build, and COEVOLVE_CUDA_PYTHON names no Python with one")
@needs_mock
def test_every_operation_on_the_device_has_a_cuda_kernel(tmp_path):
    listed = tmp_path / "operations"
    assert python(ROOT / "tests/on_device.py", "mock", listed).stdout.strip() == "agreed"
    assert {"aten::sort.stable", "aten::index_add_"} <= set(listed.read_text().split())
    listed.write_text(listed.read_text() + "\naten::mkldnn_linear")  # which the CPU alone has
    missing = subprocess.run([CUDA_PYTHON, ROOT / "tests/cuda_kernels.py", listed], capture_output=True, text=True)
    assert missing.stdout.split() == ["aten::mkldnn_linear"], missing.stderr


@pytest.mark.parametrize(
    ("model", "options"),
    [("rich", {}), ("paper", {"prior": 1}), ("paper", {"solver": "adam", "max_steps": 5, "prior": 1, **KNOWN})],
)
def test_a_memory_budget_changes_no_result(small, model, options):
    trace, budget = small[1], "3MB" if model == "rich" else "300KB"
    whole, streamed = (ct.fit(trace, model, memory=memory, **options) for memory in (None, budget))
    assert len(list(Shards(whole.model, trace, 3e6 if model == "rich" else 3e5).plans())) > 1
    assert streamed.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-9)


def test_sources_are_balanced_by_work():
    work = np.random.default_rng(0).pareto(1.5, 10_000) + 1
    load = np.bincount(balanced_parts(work, 7), work)
    assert load.max() < 1.02 * load.mean()


def test_workers_give_the_single_process_result(tmp_path):
    ct.write_trace(ct.simulate(paper(30, rho=1e-3), end=20), tmp_path / "trace")
    run("convert", f"data.events={tmp_path / 'trace'}", "partitions=2", out=(parts := tmp_path / "parts"))
    expected = json.loads(python(ROOT / "tests/on_workers.py", 0, 1, "", parts).stdout)
    jobs = [start(ROOT / "tests/on_workers.py", worker, 3, tmp_path / "meeting", parts) for worker in range(3)]
    for job in jobs:
        output, errors = job.communicate(timeout=400)
        assert job.returncode == 0, errors[-2000:]
        *likelihoods, searched, neural = json.loads(output)
        assert likelihoods == pytest.approx(expected[:-2], rel=1e-9)
        assert searched == pytest.approx(expected[-2], abs=1e-2)  # shares start the search from another grid
        assert neural == pytest.approx(expected[-1], rel=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "paper"},
        {"model": "rich"},
        {"model": "paper", "solver": "adam", "batches": 2, "max_steps": 80, **KNOWN},
    ],
)
def test_an_interrupted_fit_resumes_exactly(small, options, tmp_path):
    history, again = [], []
    whole = ct.fit(small[1], callback=history.append, **options)

    def interrupt(step):
        if step == history[len(history) // 2]:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt):
        ct.fit(small[1], checkpoint=tmp_path / "saved", callback=interrupt, **options)
    resumed = ct.fit(small[1], checkpoint=tmp_path / "saved", callback=again.append, **options)
    assert resumed.log_likelihood == whole.log_likelihood and "Resumed" in resumed.notes[0]
    assert options == {"model": "paper"} or len(again) < len(history)


def test_a_checkpoint_of_other_data_or_another_model_is_refused(small, tmp_path):
    ct.fit(small[1], "paper", checkpoint=tmp_path / "saved", **KNOWN)
    with pytest.raises(ct.CoevolveError, match="other data"):
        ct.fit(small[1].window(end=50), "paper", checkpoint=tmp_path / "saved", **KNOWN)
    with pytest.raises(ct.CoevolveError, match="another model"):
        ct.fit(small[1], "paper", checkpoint=tmp_path / "saved", prior=1, **KNOWN)


def test_a_killed_worker_ends_the_job_and_it_resumes_where_a_whole_one_ends(tmp_path):
    trace, out = ct.simulate(paper(30), end=20), tmp_path / "run"
    ct.write_trace(trace, tmp_path / "trace")
    words = [
        "-m",
        "coevolve_torch",
        "fit",
        f"data.events={tmp_path / 'trace'}",
        f"out={out}",
        "solver=mm",
        "report=false",
    ]
    words += ["model.prior=0", "solver.tol=1e-15", "solver.max_steps=300", "solver.checkpoint_every=0"]

    def workers(meeting, *more):
        return [
            start(*words, f"init_method=file://{tmp_path / meeting}", *more, RANK=str(worker), WORLD_SIZE="2")
            for worker in range(2)
        ]

    leader, other = workers("first")
    while not (out / "checkpoint.safetensors").exists():
        assert leader.poll() is None, leader.stderr.read()
        time.sleep(0.01)
    other.kill()
    errors = leader.communicate(timeout=200)[1]
    assert (
        other.wait() == -signal.SIGKILL
        and leader.returncode == 1
        and "resume=true" in errors
        and "Traceback" not in errors
    )
    outputs = [job.communicate(timeout=400) for job in workers("second", "resume=true")]
    assert "Resumed" in outputs[0][0] and not outputs[1][0], outputs
    expected = ct.fit(trace, solver="mm", prior=0, tol=1e-15, max_steps=300).log_likelihood
    assert json.loads((out / "metrics.json").read_text())["log_likelihood"] == pytest.approx(expected, rel=1e-9)
