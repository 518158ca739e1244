"""The peers' side of a measurement. It runs in their environment: peers.py TASK PROCESS.npz"""

import json
import sys
import time
from pathlib import Path

import numpy as np


def hawkesbook_simulation(given) -> dict:
    import hawkesbook

    parameters = (given["baseline"], given["adjacency"].T.copy(), np.ones(len(given["baseline"])))
    hawkesbook.mutual_exp_simulate_by_thinning(parameters, 1.0)
    began = time.perf_counter()
    events = len(hawkesbook.mutual_exp_simulate_by_thinning(parameters, 8000.0))
    return {"rate": events / (time.perf_counter() - began)}


def tick_simulation(given) -> dict:
    from tick.hawkes import SimuHawkesExpKernels

    process = SimuHawkesExpKernels(given["adjacency"], 1.0, given["baseline"], max_jumps=5000, verbose=False, seed=0)
    began = time.perf_counter()
    process.simulate()
    return {"rate": process.n_total_jumps / (time.perf_counter() - began)}


def tick_likelihood(given) -> dict:
    from tick.hawkes import ModelHawkesExpKernLogLik

    time_of, user, nodes, end = given["time"], given["user"], len(given["baseline"]), float(given["end"])
    times = [time_of[user == node] for node in range(nodes)]
    weights = np.concatenate([given["baseline"], given["adjacency"].ravel()])
    began = time.perf_counter()
    model = ModelHawkesExpKernLogLik(1.0, n_threads=int(given["threads"])).fit(times, end_times=end)
    value = -len(time_of) * model.loss(weights) - nodes * end
    model.grad(weights)
    seconds, status = time.perf_counter() - began, Path("/proc/self/status").read_text()
    return {"seconds": seconds, "value": value, "peak": 1024 * int(status.split("VmHWM:")[1].split()[0])}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](np.load(sys.argv[2]))))
