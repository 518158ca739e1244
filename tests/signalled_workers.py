"""One of two workers: signalled_workers.py WORKER FOLDER. At each step, one gets a signal; then both resume."""

import os
import signal
import sys

import torch.distributed as dist
from helpers import paper

import coevolve_torch as ct

worker, folder = int(sys.argv[1]), sys.argv[2]
trace, options = ct.simulate(paper(20), end=15), {"model": "paper", "retweet_decay": 1.0}
dist.init_process_group("gloo", f"file://{folder}/meeting", rank=worker, world_size=2)
whole = ct.fit(trace, **options)
for stop in range(len(whole.history)):
    seen, path = [], f"{folder}/{stop}" + "-elsewhere" * worker  # only worker 0 needs to see the file

    def watch(step, seen=seen, stop=stop):
        seen.append(step)
        if len(seen) == stop + 1 and worker == (stop + 1) % 2:
            os.kill(os.getpid(), (signal.SIGTERM, signal.SIGINT, signal.SIGUSR2)[stop % 3])

    try:
        ct.fit(trace, checkpoint=path, checkpoint_every=1e9, callback=watch, **options)
        sys.exit(f"went on after a signal at step {stop}")
    except KeyboardInterrupt as stopped:
        assert stopped.saved and os.path.exists(f"{folder}/{stop}")
    resumed = ct.fit(trace, checkpoint=path, **options)
    assert resumed.log_likelihood == whole.log_likelihood and "Resumed" in resumed.notes[0]

dist.all_reduce = None  # as a group that refuses host tensors would
assert ct.build_model(trace).weights()["eta"].min() > 0
dist.destroy_process_group()
print(len(whole.history))
