"""The measurements. Each runs in a process of its own, so that peak memory is its own: measures.py NAME JSON"""

import json
import resource
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import torch
import workloads
from workloads import DECAYS

import coevolve_torch as ct
from coevolve_torch.fitting.solvers.kernel_search import KernelSearch
from coevolve_torch.fitting.solvers.process_fit import ProcessFit
from coevolve_torch.questions.prediction.tasks import make_task, model_ranks
from coevolve_torch.simulation.simulator import Simulator
from coevolve_torch.support.devices import choose_device

DEVICE = choose_device("auto")
TESTS = Path(__file__).parents[2] / "tests"


def seconds(work, repeats: int = 3) -> float:
    """The best of a few runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return min(times)


def peak() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def forget_peak() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def sort(count: int) -> float:
    values = torch.rand(count, dtype=torch.float64, device=DEVICE)
    return seconds(lambda: torch.sort(values, stable=True))


def unindexed(trace: ct.Trace) -> ct.Trace:
    """A copy without the cached ranks and spells, so that building them is timed."""
    return replace(trace)


def warm_up() -> dict:
    def everything() -> None:
        trace = workloads.trace(3000, 100, "heavy")
        ct.fit(trace, "paper", **DECAYS)
        ct.evaluate(trace)

    return {"compiling": seconds(everything, 1) - seconds(everything, 1)}


def cascade_simulation(process: str) -> dict:
    model, edges, hawkes = workloads.cascade_process(400)
    np.savez(process, **hawkes)
    return {"rate": 10**6 / seconds(lambda: ct.simulate(model, edges=edges, max_events=10**6))}


def whole_simulation(users: int, shape: str) -> dict:
    model, cast = workloads.network(users, shape)
    simulator, events = Simulator(model, cast, np.inf), 3_000_000
    loading = seconds(lambda: simulator.run(0, 1))
    return {"rate": events / (seconds(lambda: simulator.run(0, events)) - loading), "loading": loading}


def first_likelihood(nodes: int, process: str) -> dict:
    model, edges, hawkes = workloads.cascade_process(nodes, 1 / nodes)
    trace = ct.simulate(model, edges=edges, max_events=100_000)
    np.savez(process, **hawkes, time=trace.time, user=trace.user, end=trace.end, threads=torch.get_num_threads())
    model.to(DEVICE)
    elapsed = seconds(lambda: model.log_likelihood(unindexed(trace)).backward())
    return {"seconds": elapsed, "value": model.log_likelihood(trace).item(), "peak": peak()}


def write(events: int, users: int, shape: str, folder: str) -> dict:
    trace = workloads.trace(events, users, shape)
    return {"seconds": seconds(lambda: ct.write_trace(replace(trace, parent=None), folder, overwrite=True), 1)}


def fit(folder: str, model: str) -> dict:
    options = DECAYS if model == "paper" else {"tol": 1e-4}
    ct.fit(workloads.trace(3000, 100, "heavy"), model, **options)
    began, trace = time.perf_counter(), ct.read_trace(folder)
    reading, overall, results = time.perf_counter() - began, peak(), []
    forget_peak()

    def once() -> None:
        results.clear()
        results.append(ct.fit(unindexed(trace), model, **options))

    first, fitting = seconds(once, 1), peak()
    elapsed = first if first > 30 else min(first, seconds(once, 2))
    assert results[0].converged
    writing = seconds(lambda: results[0].model.save(Path(folder, "model.safetensors")), 1)
    return {
        "seconds": elapsed,
        "peak": fitting,
        "overall": max(overall, peak()),
        "io": reading + writing,
        "sort": sort(len(trace)),
    }


def large_kernels() -> dict:
    """Long arrays get code of their own, whose compiling no other measure should count."""
    trace = workloads.trace(600_000, 60_000, "heavy")
    ct.fit(trace, "paper", **DECAYS), ct.evaluate(trace, max_test_events=300)
    return {}


def off_the_device(folder: str, model: str) -> dict:
    """On the tests' mock device, whose operations run on the CPU. The mock's own work is left out."""
    sys.path.insert(0, str(TESTS))
    import mock_device

    options = {"paper": DECAYS, "rich": {"tol": 1e-4}, "neural": {"max_steps": 1}}[model]
    trace = ct.read_trace(folder)
    with mock_device.MockMode():
        ct.fit(workloads.trace(3000, 100, "heavy"), model, device=mock_device.DEVICE, **options)
        toll = _toll_of_the_mock(mock_device)
        mock_device.seconds.clear(), mock_device.syncs.clear(), mock_device.dispatched.clear()
        elapsed = seconds(lambda: ct.fit(unindexed(trace), model, device=mock_device.DEVICE, **options), 1)
    elapsed -= mock_device.seconds["mock"] + toll * mock_device.dispatched.total()
    return {"seconds": elapsed, "outside": elapsed - mock_device.seconds["device"], "waits": mock_device.syncs.total()}


def _toll_of_the_mock(mock) -> float:
    """What torch spends on handing one operation to the mock, beyond what it spends on a real device's."""
    values, count = torch.zeros(1, device=mock.DEVICE), 3000
    mock.seconds.clear()
    through = seconds(lambda: [None for _ in range(count) if values + values is None], 1) - mock.seconds.total()
    with torch.utils._python_dispatch._disable_current_modes():  # noqa: SLF001
        plain = torch.zeros(1)
        return max(through - seconds(lambda: [None for _ in range(count) if plain + plain is None], 1), 0) / count


def rank(folder: str, number: int, ranks: int, meeting: str) -> dict:
    ct.fit(workloads.trace(3000, 100, "heavy"), "paper", **DECAYS)
    if ranks > 1:
        torch.distributed.init_process_group("gloo", f"file://{meeting}", rank=number, world_size=ranks)
    forget_peak()
    before, value = peak(), ct.fit(folder, "paper", device="cpu", **DECAYS).log_likelihood["total"]
    return {"peak": peak() - before, "value": value}


def command(*words: str) -> dict:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "coevolve_torch", *words], check=True, stdout=subprocess.DEVNULL)
    return {
        "seconds": time.perf_counter() - began,
        "peak": 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss,
    }


def refit(folder: str, model: str) -> dict:
    """The time of the steps is that of the solvers and the search for decays, without the first index and design."""
    trace, spent = ct.read_trace(folder), [0.0, 0]
    options = {"paper": DECAYS, "rich": {}, "learned": {"prior": 1}}[model]
    name = "rich" if model == "rich" else "paper"

    def timed(work):
        def run(*given):
            spent[1] += 1
            began, found = time.perf_counter(), work(*given)
            spent[1] -= 1
            spent[0] += (time.perf_counter() - began) * (not spent[1])
            return found

        return run

    ProcessFit.solve, KernelSearch.run = timed(ProcessFit.solve), timed(KernelSearch.run)
    earlier, found = ct.fit(trace.before(trace.stamps.exact(int(len(trace) / 1.05))), name, **options).model, {}
    for way, start, given in (("cold", name, options), ("warm", earlier, {})) * 2:
        spent[0] = 0.0
        assert ct.fit(unindexed(trace), start, **given).converged
        found[way] = min(found.get(way, np.inf), spent[0])
    return found


def learned_decays() -> dict:
    trace = ct.simulate(ct.paper_model(ct.draw_parameters(400), **DECAYS), max_events=50_000)
    return {
        "auto": seconds(lambda: ct.fit(unindexed(trace), "paper")),
        "fixed": seconds(lambda: ct.fit(unindexed(trace), "paper", **DECAYS)),
    }


def celebrity() -> dict:
    assert ct.fit(workloads.celebrity(), "paper", **DECAYS).converged
    return {"peak": peak()}


def influence() -> dict:
    small, trace, found = workloads.trace(3000, 100, "heavy"), workloads.with_a_star(), []
    ct.influence(small), ct.fit(small)
    forget_peak()
    elapsed, memory = seconds(lambda: found.append(ct.influence(unindexed(trace))), 1), peak()
    assert found[0].retweet.verdict == "found"  # so that the time includes the breakdowns
    return {"seconds": elapsed, "peak": memory, "fit": seconds(lambda: ct.fit(unindexed(trace), tol=1e-4), 1)}


def effects() -> dict:
    ct.effects(workloads.trace(3000, 100, "heavy"), sample=5)
    trace = workloads.messages()
    return {"seconds": seconds(lambda: ct.effects(trace), 1), "peak": peak(), "sort": sort(len(trace))}


def neural_prediction() -> dict:
    small, trace, found = workloads.trace(20_000, 3000, "heavy"), workloads.trace(2_000_000, 10**6, "heavy"), []
    model = ct.fit(small, "neural", max_steps=1).model
    ct.predict(model, small, "retweet", small.users[:2])
    ids = trace.ids.gather(np.argsort(-np.bincount(trace.source))[:1000]).to_list()
    elapsed = seconds(lambda: found.append(ct.predict(model, unindexed(trace), "retweet", ids)), 1)
    return {"seconds": elapsed, "peak": peak(), "sort": sort(len(trace)), "missed": found[0]["missed"][0]}


def evaluation(shape: str, model: str) -> dict:
    users, trace = 280_000, workloads.trace(550_000, 280_000, shape)
    options, found = {**DECAYS, "prior": 1} if model == "paper" else {}, []
    elapsed = seconds(lambda: found.append(ct.evaluate(trace, model, **options)), 1)
    fitted, events = found[0].model, slice(found[0].metrics["training_events"], len(trace))
    tasks = [make_task(trace, process, events, None, 0) for process in ("follow", "retweet")]
    ranking = seconds(lambda: [model_ranks(fitted, fitted.plan(trace), task) for task in tasks], 1)
    tests = sum(found[0].metrics["test_events"][kind] for kind in ("retweet", "follow"))
    left, right = (torch.rand(size, dtype=torch.float64, device=DEVICE) for size in ((tests, 16), (16, users)))
    buffer = right.new_empty(256, users)
    product = seconds(lambda: [torch.mm(rows, right, out=buffer[: len(rows)]) for rows in left.split(256)], 1)
    return {"seconds": elapsed, "ranking": ranking, "product": product, "tests": tests, "peak": peak()}


def reading(folder: str) -> dict:
    path = Path(folder, "events.csv")
    ours, theirs = seconds(lambda: ct.read_trace(path), 2), seconds(lambda: pl.read_csv(path), 2)
    return {"seconds": ours, "polars": theirs, "sort": sort(pl.scan_csv(path).select(pl.len()).collect().item())}


def start_up() -> dict:
    def python(*words: str) -> float:
        return seconds(lambda: subprocess.run([sys.executable, *words], capture_output=True))

    ours = {
        name: python("-m", "coevolve_torch", *words)
        for name, words in (("help", ["--help"]), ("error", ["fit", "solver.tol=-1"]))
    }
    return {**ours, "torch": python("-c", "import torch")}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
