"""The peers' side of a measurement. It runs in their environment: peers.py TASK PROCESS.npz"""

import json
import sys
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

Process = Mapping[str, np.ndarray]  # a Hawkes process with a decay of 1, as measures.py stores it


def hawkesbook_simulation(process: Process) -> dict:
    import hawkesbook

    decays = np.ones(len(process["baseline"]))
    parameters = (process["baseline"], process["adjacency"].T.copy(), decays)
    hawkesbook.mutual_exp_simulate_by_thinning(parameters, 1.0)  # compiles it
    began = time.perf_counter()
    events = len(hawkesbook.mutual_exp_simulate_by_thinning(parameters, 8000.0))
    return {"rate": events / (time.perf_counter() - began)}


def tick_simulation(process: Process) -> dict:
    from tick.hawkes import SimuHawkesExpKernels

    hawkes = SimuHawkesExpKernels(process["adjacency"], 1.0, process["baseline"], max_jumps=5000, verbose=False, seed=0)
    began = time.perf_counter()
    hawkes.simulate()
    return {"rate": hawkes.n_total_jumps / (time.perf_counter() - began)}


def tick_likelihood(process: Process) -> dict:
    from tick.hawkes import ModelHawkesExpKernLogLik

    times = process["time"]
    users = process["user"]
    nodes = len(process["baseline"])
    end = float(process["end"])
    times_by_node = [times[users == node] for node in range(nodes)]
    weights = np.concatenate([process["baseline"], process["adjacency"].ravel()])
    began = time.perf_counter()
    model = ModelHawkesExpKernLogLik(1.0, n_threads=int(process["threads"])).fit(times_by_node, end_times=end)
    log_likelihood = -len(times) * model.loss(weights) - nodes * end  # tick's loss is per event, less a constant
    model.grad(weights)
    seconds = time.perf_counter() - began
    kibibytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return {"seconds": seconds, "value": log_likelihood, "peak": 1024 * int(kibibytes)}


if __name__ == "__main__":
    measure = globals()[sys.argv[1]]
    print(json.dumps(measure(np.load(sys.argv[2]))))
