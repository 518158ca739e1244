"""The way of `fit` for a sum of terms: options to terms, trace to plans, plans to designs, and a solver for each."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

from coevolve_torch.fitting.additive.background import settle_background, unscored_kinds
from coevolve_torch.fitting.additive.estimates import TermEstimates
from coevolve_torch.fitting.additive.specification import Specification, specify
from coevolve_torch.fitting.additive.uncertainty import spreads_of
from coevolve_torch.fitting.additive.warm_start import take_over
from coevolve_torch.fitting.job import Job
from coevolve_torch.fitting.outcome import Outcome
from coevolve_torch.fitting.posts.choice import fit_post_choice
from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.retrying import within_memory
from coevolve_torch.fitting.shards.pooling import Traces, as_traces, pooled, with_common_features
from coevolve_torch.fitting.shards.splitting import Shards, bytes_needed
from coevolve_torch.fitting.shards.workers import world
from coevolve_torch.fitting.solvers.adam import fit_with_adam
from coevolve_torch.fitting.solvers.connections import refit_with_connections
from coevolve_torch.fitting.solvers.kernel_search import KernelSearch, learned_kernels
from coevolve_torch.fitting.solvers.prior import keep_prior
from coevolve_torch.fitting.solvers.process_fit import ProcessFit
from coevolve_torch.fitting.solvers.twins import twins_of
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import ModelKeywords
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import Network
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.indexing import CPU


def fit_terms(
    model: str | Sequence[Term] | Model,
    traces: Traces,
    options: ModelKeywords,
    job: Job,
    budget: float | None,
    without: Collection[str] = (),
) -> FitResult:
    """The processes in `without` are left out."""
    earlier = model if isinstance(model, Model) else None
    if earlier is not None:
        traces = [earlier.in_its_units(trace) for trace in as_traces(traces)]
    traces = pooled(traces)
    wanted = specify(traces, model, options)
    wanted = wanted._replace(terms=[term for term in wanted.terms if term.process not in without])
    features = dict.fromkeys(name for term in wanted.terms for name in term.features)
    traces = with_common_features(traces, list(features))
    attempt = partial(_attempt, wanted, traces, earlier, job, budget)
    result = within_memory(attempt, budget, lambda: bytes_needed(wanted.blank(traces, CPU), traces), job.device)
    if wanted.name == "rich":
        result.model.post_choice = fit_post_choice(traces)
    return result


def _attempt(
    wanted: Specification, traces: Traces, earlier: Model | None, job: Job, given: float | None, budget: float | None
) -> FitResult:
    """`budget` is the one that was `given`, unless a device has run out of memory."""
    model = wanted.blank(traces, job.device)
    started = set() if earlier is None else take_over(model, earlier)
    identity = wanted.identity()
    if started:
        identity["start"] = model.decays
    job.checkpoint.open(traces, identity, job.settings.identity())
    with job.checkpoint.catching_signals():
        shards = Shards(model, traces, budget)
        notes = settle_background(model, shards, wanted.background) + unscored_kinds(model, traces)
        fits = [
            ProcessFit(model, process, shards, wanted.prior, job.settings, job.checkpoint, warm=process in started)
            for process in model.processes
        ]
        outcomes = {one.process: _fit_process(one, wanted.terms) for one in fits}
        for process, outcome in outcomes.items():
            keep_prior(model, process, outcome.prior)
        outcomes |= refit_with_connections(fits, outcomes, wanted.terms)
        job.checkpoint.write()
    return job.result(model, traces, outcomes, notes, TermEstimates(model, traces, outcomes, given))


def _fit_process(job: ProcessFit, asked: Sequence[Term]) -> Outcome:
    solver = job.settings.solver
    terms = job.model.terms_of(job.process)
    networks = [term.name for term in terms if isinstance(job.model.table_of(term), Network)]
    if networks and solver in ("mm", "newton"):
        raise CoevolveError(f"{networks[0]} is not linear in its features, so {solver} cannot fit it. Use auto.")
    if networks and any(term.is_connected and term.process == job.process for term in asked):
        raise CoevolveError(
            f"Pair and path weights are fitted by a concave solver, and {networks[0]} is not linear in its features. "
            "Use non-negative features, or no connections."
        )
    if twins_of(job.model, job.process):
        job.checkpoint.require(job.process, "twins apart")
    if networks or solver == "adam":
        return fit_with_adam(job)
    search = KernelSearch(job)
    if learned_kernels(job):
        search.run()
    solution, shared = job.weights(job.design(last=True))
    outcome = job.adopt(solution, shared)
    if job.settings.intervals and _has_the_final_design(job, asked):
        problem = solution.problem
        del solution, shared
        outcome.spreads = spreads_of(problem, job.shards.memory)
    return replace(outcome, notes=search.notes, kernel_errors=search.errors)


def _has_the_final_design(job: ProcessFit, asked: Sequence[Term]) -> bool:
    """Whether it is the one from which standard errors are worked out: whole, on the CPU and in double precision."""
    is_refitted = any(term.is_connected for term in asked)
    is_plain = job.shards.device.type == "cpu" and job.settings.precision == "float64"
    return is_plain and world().size == 1 and not is_refitted
