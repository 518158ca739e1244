"""`fit`: from a trace and a table of terms to a fitted model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from coevolve_torch.data.kinds import KINDS
from coevolve_torch.data.trace import Trace
from coevolve_torch.likelihood.building import blank_model
from coevolve_torch.likelihood.model import Model
from coevolve_torch.model.tables import ModelOptions, build_terms, is_background, model_options
from coevolve_torch.model.terms import Term
from coevolve_torch.model.weights import Network
from coevolve_torch.solvers.adam import fit_with_adam
from coevolve_torch.solvers.checkpoints import Checkpoint
from coevolve_torch.solvers.connections import add_connections, fit_connections, is_connected
from coevolve_torch.solvers.kernel_search import KernelSearch, learned_kernels
from coevolve_torch.solvers.result import FitResult
from coevolve_torch.solvers.settings import Settings, Step, choose_device, determinism, parse_bytes
from coevolve_torch.solvers.sharding import Shards, total
from coevolve_torch.solvers.stages import Job, Outcome
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike


def fit(
    trace: Trace,
    model: str | Sequence[Term] = "rich",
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
    checkpoint_every: float = 60.0,
    seed: int = 0,
    callback: Callable[[Step], Any] | None = None,
    **options: Any,
) -> FitResult:
    """Fit "rich", "paper" or a list of terms, to within `tol` nats per event of the optimum.

    Other keywords are the model's options, such as `retweet_decay`, `prior` or `unfollow`. `learning_rate`,
    `batches` and `validation` concern Adam. A `checkpoint` that exists is resumed. Inside a torch.distributed
    process group the ranks share the work: each must call this with the same arguments.
    """
    history: list[Step] = []

    def report(step: Step) -> None:
        history.append(step)
        if callback is not None:
            callback(step)

    settings = Settings(
        solver, tol, max_steps, learning_rate, batches, validation, precision, seed, report, bool(callback)
    )
    chosen, budget = model_options(options), None if memory is None else parse_bytes(memory)
    built, terms, prior = _blank(trace, model, chosen, choose_device(device))
    store = Checkpoint(checkpoint, checkpoint_every)
    identity = {"terms": [term.to_row() for term in terms], "prior": prior, "background": chosen.background}
    store.open(trace, identity, [solver, precision, learning_rate, batches, validation, seed])
    with determinism(deterministic), store.catching_signals(), torch.enable_grad():
        shards = Shards(built, trace, budget)
        notes = _settle_background(built, shards, chosen.background) + _unscored(built, trace)
        jobs = [Job(built, process, shards, prior, settings, store) for process in built.processes]
        shapes = {job.process: job.layout().shapes for job in jobs}
        outcomes = {job.process: _fit_process(job, terms) for job in jobs}
        if connected := [term for term in terms if is_connected(term) and term.name in built.tables]:
            add_connections(built, shards.whole, connected)
            shards = Shards(built, trace, budget)
            for job in jobs:
                if any(term.process == job.process for term in connected):
                    job = replace(job, shards=shards)
                    outcomes[job.process] = fit_connections(job, outcomes[job.process], shapes[job.process])
        store.write()
    if store.resumed:
        notes.append(f"Resumed from {store.path}.")
    return FitResult(built, trace, outcomes, notes, history)


def build_model(trace: Trace, model: str | Sequence[Term] = "paper", **options: Any) -> Model:
    """An unfitted model on the trace's users, for a training loop of your own or for `set_weights`.

    Each weight starts at its term's shared fit. Other keywords are the model's options.
    """
    chosen = model_options(options)
    built, terms, _ = _blank(trace, model, chosen, torch.device("cpu"))
    settings = Settings("auto", 1e-5, None, 1.0, 1, None, "float64", 0, None)
    shards = Shards(built, trace)
    for process in built.processes:
        job = Job(built, process, shards, 0.0, settings, Checkpoint())
        job.start_from(job.shared(job.signals()))
    add_connections(built, shards.whole, terms)
    return built


def _blank(
    trace: Trace, model: str | Sequence[Term], options: ModelOptions, device: torch.device
) -> tuple[Model, list[Term], float]:
    """The model with no connections yet, the terms as asked for, and the prior's strength."""
    if not isinstance(trace, Trace):
        raise CoevolveError(f"Expected a Trace, not {type(trace).__name__}. Make one with read_trace.")
    if not isinstance(model, str) and not (isinstance(model, Sequence) and all(isinstance(t, Term) for t in model)):
        raise CoevolveError('model must be "rich", "paper" or a list of terms. To refit a Model, pass its terms.')
    if trace.duration <= 0:
        raise CoevolveError(
            f"The window has no length: it starts and ends at {trace.start}. Set data.start and data.end around the "
            "events, and check the time column."
        )
    terms = build_terms(model, options, trace)
    plain = [replace(term, per="source") if is_connected(term) else term for term in terms]
    prior = float(model == "rich") if options.prior is None else float(options.prior)
    return blank_model(model if isinstance(model, str) else "custom", plain, trace).to(device), terms, prior


def _settle_background(model: Model, shards: Shards, background: bool | str) -> list[str]:
    """Keep the paper's background rate only if some retweet needs it, and refuse to go without one that is needed."""
    terms = [term for term in model._terms_of("retweet") if not is_background(term)]
    optional = model.name == "paper" and background == "auto" and "rho" in model.tables
    if not terms or not (optional or len(terms) == len(model._terms_of("retweet"))):
        return []
    count = 0
    for plan in shards.plans():
        plan.prepare(model._terms_of("retweet"))
        explained = np.zeros(len(plan.events("retweet")), bool)
        for term in terms:
            explained[plan.rows_reached(term)] = True
        count += int((~explained).sum())
    count = int(total(torch.tensor([count], device=model.device)))
    cause = f"{count:,} of {shards.trace.event_counts()['retweet']:,} retweets have no earlier exposure"
    if count and not optional:
        raise CoevolveError(
            f"{cause}, so their likelihood is 0 without a background rate. Set model.background=auto, or give the "
            "links that they came by in data.edges."
        )
    if count:
        return [f"Added a background retweet rate (rho): {cause}, which the paper's model cannot explain."]
    if optional:
        model.terms = tuple(term for term in model.terms if term.name != "rho")
        del model.tables["rho"]
    return []


def _unscored(model: Model, trace: Trace) -> list[str]:
    counts = trace.event_counts()
    return [
        f"{counts[kind]:,} {kind}s take effect but are not scored; model.{kind}=true models them."
        for kind in KINDS[3:]
        if counts[kind] and kind not in model.processes
    ]


def _fit_process(job: Job, asked: Sequence[Term]) -> Outcome:
    terms, solver = job.model._terms_of(job.process), job.settings.solver
    if networks := [term.name for term in terms if isinstance(job.model._table(term), Network)]:
        if solver in ("mm", "newton"):
            raise CoevolveError(f"{networks[0]} is not linear in its features, so {solver} cannot fit it. Use auto.")
        if any(is_connected(term) and term.process == job.process for term in asked):
            raise CoevolveError(
                f"Pair and path weights are fitted by a concave solver, and {networks[0]} is not linear in its "
                "features. Use non-negative features, or no connections."
            )
    if networks or solver == "adam":
        return fit_with_adam(job)
    search = KernelSearch(job)
    if learned_kernels(job):
        search.run()
    signals = job.signals()
    job.shards.release(job.model, job.process)
    outcome = job.adopt(*job.weights(signals))
    return replace(outcome, notes=search.notes, kernel_errors=search.errors)
