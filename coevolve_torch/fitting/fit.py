"""`fit`: from a trace and a table of terms to a fitted model."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, Literal, Unpack, overload

import torch

from coevolve_torch.fitting.background import settle_background, unscored_kinds
from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.multiplicative.neural_fit import NeuralFit, fit_neural
from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.retrying import out_of_memory, within_memory
from coevolve_torch.fitting.settings import Settings, Step, parse_bytes
from coevolve_torch.fitting.shards.splitting import Shards, bytes_needed
from coevolve_torch.fitting.sharing import trace_for_worker
from coevolve_torch.fitting.solvers.adam import fit_with_adam
from coevolve_torch.fitting.solvers.connections import refit_with_connections
from coevolve_torch.fitting.solvers.kernel_search import KernelSearch, learned_kernels
from coevolve_torch.fitting.solvers.process_fit import Outcome, ProcessFit
from coevolve_torch.fitting.specification import Specification, specify
from coevolve_torch.fitting.warm_start import in_its_units, take_over
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import (
    ModelKeywords,
)
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import Network
from coevolve_torch.models.multiplicative.neural import Body, NeuralModel
from coevolve_torch.support.devices import choose_device, determinism
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike
from coevolve_torch.trace.clock import Duration, in_time_units
from coevolve_torch.trace.trace import Trace


class FitKeywords(ModelKeywords, total=False):
    """The keywords of `fit`, for the functions that pass them on."""

    solver: str
    tol: float
    max_steps: int | None
    learning_rate: float
    batches: int
    validation: float | None
    device: str | torch.device
    precision: str
    deterministic: bool
    memory: int | str | None
    checkpoint: PathLike | None
    checkpoint_every: Duration
    callback: Callable[[Step], Any] | None
    module: Body | None


@overload
def fit(  # type: ignore[overload-overlap]
    trace: Trace | PathLike, model: Literal["neural"] | NeuralModel, *, seed: int = 0, **keywords: Unpack[FitKeywords]
) -> NeuralFit: ...
@overload
def fit(
    trace: Trace | PathLike,
    model: str | Sequence[Term] | Model = "rich",
    *,
    seed: int = 0,
    **keywords: Unpack[FitKeywords],
) -> FitResult: ...
def fit(
    trace: Trace | PathLike,
    model: str | Sequence[Term] | Model | NeuralModel = "rich",
    *,
    solver: str = "auto",
    tol: float = 1e-5,
    max_steps: int | None = None,
    learning_rate: float = 0.05,
    batches: int = 1,
    validation: float | None = None,
    device: str | torch.device = "auto",
    precision: str = "float64",
    deterministic: bool = False,
    memory: int | str | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: Duration = 60.0,
    seed: int = 0,
    callback: Callable[[Step], Any] | None = None,
    module: Body | None = None,
    **options: Unpack[ModelKeywords],
) -> FitResult | NeuralFit:
    """Fit a model to a trace. The defaults need no tuning.

    Inside a torch.distributed process group the ranks share the work, and each must call this with the same
    arguments.

    Args:
        trace: The events, from `read_trace`. Or the folder of a partitioned trace, of which each rank then reads
            only its share.
        model: "rich", "paper", "neural" or a list of `Term`. A model that was fitted before is fitted again from
            its weights, with its own options, and takes in new users.
        solver: "auto", "newton", "mm" or "adam".
        tol: The gap allowed: how far below the optimum the fit may stop, in nats per event.
        max_steps: Stop after so many steps, or for "neural" epochs.
        learning_rate: For Adam.
        batches: For Adam, the mini-batches of sources in an epoch.
        validation: For Adam and "neural", the share of the window's end to hold out for early stopping.
        device: "auto", "cpu" or "cuda:N".
        precision: "float32" stores and multiplies the rows in single precision.
        deterministic: The same result on every run on a GPU, at some cost in speed.
        memory: A budget such as "4GB", within which the fit streams its rows from disk.
        checkpoint: A file to save the fit's state in. If it exists, the fit resumes from it.
        checkpoint_every: Seconds between saves, or a duration.
        seed: Fixes all that is random.
        callback: Called after each step with its process, stage, step, log_likelihood and gap.
        module: For "neural", a torch module to replace its hidden layers, or a function that makes one for so many
            inputs.
        **options: The model's options, such as `prior`, `retweet_decay` or `unfollow`: the `model.*` keys of the
            command.

    Returns:
        A `FitResult`, whose `model` is what the other functions take. Print it to see how the fit went.

    Examples:
        >>> trace = ct.datasets.example()
        >>> result = ct.fit(trace.window(end="2024-02-20"))
        >>> print(result)
        >>> later = ct.fit(trace, model=result.model)
    """
    history: list[Step] = []

    def report(step: Step) -> None:
        history.append(step)
        if callback is not None:
            callback(step)

    settings = Settings(
        solver, tol, max_steps, learning_rate, batches, validation, precision, seed, report, bool(callback)
    )
    every = in_time_units("checkpoint_every", checkpoint_every, Fraction(1), Fraction(1), zero=True)
    budget, chosen = None if memory is None else parse_bytes(memory), choose_device(device)
    model = model.model if isinstance(model, FitResult | NeuralFit) else model
    trace = trace_for_worker(trace, model, options) if isinstance(trace, str | os.PathLike) else trace
    store = Checkpoint(checkpoint, every, chosen)
    with determinism(deterministic), torch.enable_grad():
        if isinstance(model, NeuralModel) or model == "neural":
            earlier = model if isinstance(model, NeuralModel) else None
            try:
                return fit_neural(trace, options, module, settings, chosen, budget, store, history, earlier)
            except torch.cuda.OutOfMemoryError:
                raise out_of_memory(chosen, (budget or 4e8) / 4) from None
        if module is not None:
            raise CoevolveError('module is for the model "neural". For a network inside a term, use link.')
        trace = in_its_units(trace, model) if isinstance(model, Model) else trace
        wanted, start = specify(trace, model, options), model if isinstance(model, Model) else None
        attempt = partial(_fit_terms, trace, wanted, start, chosen, settings, store, history)
        return within_memory(
            attempt, budget, lambda: bytes_needed(wanted.blank(trace, torch.device("cpu")), trace), chosen
        )


def _fit_terms(
    trace: Trace,
    wanted: Specification,
    earlier: Model | None,
    device: torch.device,
    settings: Settings,
    store: Checkpoint,
    history: list[Step],
    budget: float | None,
) -> FitResult:
    built = wanted.blank(trace, device)
    warm = set() if earlier is None else take_over(built, earlier)
    solver = [
        getattr(settings, name) for name in ("solver", "precision", "learning_rate", "batches", "validation", "seed")
    ]
    store.open(trace, wanted.identity() | ({"start": built.decays} if warm else {}), solver)
    with store.catching_signals():
        shards = Shards(built, trace, budget)  # trace to plans
        notes = settle_background(built, shards, wanted.background) + unscored_kinds(built, trace)
        jobs = [ProcessFit(built, p, shards, wanted.prior, settings, store, p in warm) for p in built.processes]
        outcomes = {job.process: _fit_process(job, wanted.terms) for job in jobs}  # plans to designs, and solve
        outcomes |= refit_with_connections(jobs, outcomes, wanted.terms, trace)
        store.write()
    if store.resumed:
        notes.append(f"Resumed from {store.path}.")
    built.fitted = True
    return FitResult(built, trace, outcomes, notes, history, budget is not None)


def _fit_process(job: ProcessFit, asked: Sequence[Term]) -> Outcome:
    terms, solver = job.model.terms_of(job.process), job.settings.solver
    if networks := [term.name for term in terms if isinstance(job.model.table_of(term), Network)]:
        if solver in ("mm", "newton"):
            raise CoevolveError(f"{networks[0]} is not linear in its features, so {solver} cannot fit it. Use auto.")
        if any(term.is_connected and term.process == job.process for term in asked):
            raise CoevolveError(
                f"Pair and path weights are fitted by a concave solver, and {networks[0]} is not linear in its "
                "features. Use non-negative features, or no connections."
            )
    if networks or solver == "adam":
        return fit_with_adam(job)
    search = KernelSearch(job)
    if learned_kernels(job):
        search.run()
    outcome = job.adopt(*job.weights(job.design(last=True)))
    return replace(outcome, notes=search.notes, kernel_errors=search.errors)
