"""One worker of a distributed fit: on_workers.py WORKER WORKERS FILE FOLDER. Prints its results as JSON."""

import json
import sys

import numpy as np
import torch
import torch.distributed as dist
from helpers import paper, random_edges

import coevolve_torch as ct

worker, workers = int(sys.argv[1]), int(sys.argv[2])
KNOWN = {"retweet_decay": 1.0, "follow_decay": 1.0}
trace = ct.simulate(paper(40, rho=1e-3, zeta=0.01, nu=0.1), end=25, edges=random_edges(40, 3))
# Every event has the same source here, so all workers but one have none.
lonely = ct.simulate(
    paper(40, rho=1e-3).set_weights(eta=np.eye(40)[0] * 5, rho=0, mu=0), end=25, edges=random_edges(40, 8)
)
if workers > 1:
    dist.init_process_group("gloo", f"file://{sys.argv[3]}", rank=worker, world_size=workers)
fits = [
    ct.fit(trace, "paper", **KNOWN),
    ct.fit(trace, "paper", solver="mm", max_steps=30, unfollow=True, unfollow_decay=1, connections="pair", **KNOWN),
    ct.fit(trace, "paper", retweet_decay=1),
    ct.fit(trace, "paper", solver="adam", max_steps=20, prior=1, **KNOWN),
    ct.fit(trace, "rich"),
    ct.fit([trace.window(end=9), lonely], "paper", prior=1, memory="100KB", **KNOWN),
    ct.fit(lonely, "paper", **KNOWN),
    ct.fit(lonely, "rich", **KNOWN),
    ct.fit(sys.argv[4], "paper", **KNOWN),
    ct.fit(sys.argv[4], "rich", memory="1MB"),
    ct.fit(sys.argv[4], "paper", retweet_decay=1),
]
modules = {"retweet": ct.intensities.Saturation(1, 4), "follow": ct.intensities.Threshold()}
fits.insert(0, ct.fit(trace, "paper", intensities=modules, points=2, **KNOWN))
assert (fits[-1]._fitted_on[0].share is None) == (workers == 1) and fits[-1].trace.share is None
learned = ct.fit(trace, "neural", max_steps=2)
embedded = ct.fit(trace, intensities={"retweet": ct.intensities.Embeddings(2)}, max_steps=1, points=2)
parameters = [*learned.model.parameters(), *embedded.model.intensities.parameters()]
weights = torch.cat([parameter.detach().ravel() for parameter in parameters])
if workers > 1:  # each drew other examples, and all must end with one model
    dist.broadcast(leading := weights.clone(), 0)
    assert torch.equal(weights, leading)
print(json.dumps([result.log_likelihood["total"] for result in fits] + [learned.validation_score]))
if workers > 1:
    dist.destroy_process_group()
