"""A sum of terms at a sensible start."""

from collections.abc import Sequence

import torch

from coevolve_torch.fitting.additive.specification import specify
from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.settings import Settings
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.shards.workers import alone
from coevolve_torch.fitting.solvers.connections import add_connections
from coevolve_torch.fitting.solvers.prior import keep_prior
from coevolve_torch.fitting.solvers.process_fit import ProcessFit
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import ModelKeywords
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.trace.trace import Trace

# The shared fit chooses its own solver and tolerance, and reads only the precision.
SETTINGS = Settings(
    solver="auto",
    tol=1e-5,
    max_steps=None,
    learning_rate=1.0,
    batches=1,
    validation=None,
    precision="float64",
    seed=0,
    callback=None,
)


def unfitted_terms(trace: Trace, model: str | Sequence[Term] | Model, options: ModelKeywords) -> Model:
    """Each weight is at its term's shared fit."""
    wanted = specify(trace, model, options)
    built = wanted.blank(trace, torch.device("cpu"))
    with alone():  # every worker has the trace, and gets the same model
        shards = Shards(built, trace)
        for process in built.processes:
            job = ProcessFit(built, process, shards, wanted.prior, SETTINGS, Checkpoint())
            shared = job.shared(job.design())
            job.start_from(shared)
            keep_prior(built, process, job.centred_prior(shared))
    add_connections(built, shards.wholes, wanted.terms)
    return built
