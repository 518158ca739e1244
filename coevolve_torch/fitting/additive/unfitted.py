"""`build_model`: a model at a sensible start, for a training loop of your own."""

from collections.abc import Sequence
from typing import Unpack

import torch

from coevolve_torch.fitting.additive.specification import specify
from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.settings import Settings
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.shards.workers import alone
from coevolve_torch.fitting.solvers.connections import add_connections
from coevolve_torch.fitting.solvers.process_fit import ProcessFit
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import ModelKeywords
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.trace.trace import Trace

# The shared fit chooses its own solver and tolerance, and reads only the precision.
_SETTINGS = Settings(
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


def build_model(trace: Trace, model: str | Sequence[Term] = "paper", **options: Unpack[ModelKeywords]) -> Model:
    """An unfitted model on the trace's users, for a training loop of your own or for `set_weights`.

    Args:
        trace: The events, from `read_trace`.
        model: "paper", "rich" or a list of `Term`.
        **options: The model's options, such as `prior`, `retweet_decay` or `unfollow`: the `model.*` keys of the
            command.

    Returns:
        A `Model` in which each weight is at its term's shared fit.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.build_model(trace, "paper")
        >>> model.log_likelihood(trace).backward()
    """
    wanted = specify(trace, model, options)
    built = wanted.blank(trace, torch.device("cpu"))
    with alone():  # every worker has the trace, and gets the same model
        shards = Shards(built, trace)
        for process in built.processes:
            job = ProcessFit(built, process, shards, prior=0.0, settings=_SETTINGS, checkpoint=Checkpoint())
            job.start_from(job.shared(job.design()))
    add_connections(built, shards.whole, wanted.terms)
    return built
