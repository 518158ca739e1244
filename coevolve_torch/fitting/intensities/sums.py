"""The two sums of terms that a model with modules rests on: its base, and its guide."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from coevolve_torch.fitting.additive.specification import specify
from coevolve_torch.fitting.additive.terms_fit import fit_terms
from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.job import Job
from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.settings import Settings
from coevolve_torch.fitting.shards.pooling import pooled
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import ModelKeywords
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.intensities.guide import masses
from coevolve_torch.trace.trace import Trace

_LEAST_SHARE = 0.02  # of a guide's rate, below which a term is not worth evaluating at every point
_SIGNALS = {
    "tweet": ("activity",),
    "retweet": ("exposure", "own", "retweeted_back", "followed", "buzz", "activity"),
    "follow": ("exposure", "triadic", "own", "retweeted_back", "followed_back", "buzz", "popularity", "activity"),
    "unfollow": ("contagion", "followed"),
}


def side_job(job: Job, is_reported: bool = False) -> Job:
    """For a sum of terms that another fit needs. It is deterministic, so a resumed fit works it out again."""
    given = job.settings
    solver = "mm" if given.solver == "mm" else "auto"
    report = given.callback if is_reported else None
    settings = Settings(solver, given.tol, None, given.learning_rate, 1, None, given.precision, given.seed, report)
    return replace(job, settings=settings, checkpoint=Checkpoint())


def fit_base(
    wanted: Any,
    traces: Sequence[Trace],
    options: ModelKeywords,
    without: Collection[str],
    job: Job,
    budget: float | None,
) -> tuple[Model, FitResult | None]:
    """The terms of all processes but these. There is no result if that leaves none."""
    asked = specify(pooled(traces), wanted, options)
    if all(term.process in without for term in asked.terms):
        return asked._replace(terms=[]).blank(pooled(traces), job.device), None
    result = fit_terms(wanted, traces, options, job, budget, without)
    assert isinstance(result.model, Model)
    return result.model, result


def fit_guide(processes: Collection[str], trace: Trace, job: Job, budget: float | None) -> Model | None:
    """A few terms that put their rate where these processes' events are. Few, as each is evaluated at every point."""
    terms = [term for process in processes if trace.event_counts()[process] for term in _guide_terms(process)]
    if not terms or trace.observed <= 0:
        return None
    guide = fit_terms(terms, trace, {"prior": 1}, side_job(job), budget).model
    assert isinstance(guide, Model)
    plan = guide.plan(trace)
    kept = []
    for process in guide.processes:
        own = guide.terms_of(process)
        expected = masses(plan, [guide.weighted(plan, term) for term in own])
        shares = (expected / expected.sum()).tolist()
        kept += [term for term, share in zip(own, shares, strict=True) if share >= _LEAST_SHARE]
    return guide.only(kept).cpu()


def _guide_terms(process: str) -> list[Term]:
    owners = ("user",) if process == "tweet" else ("user", "source")
    steady = [Term(f"guide_{process}_{owner}", process, per=owner) for owner in owners]
    fading = [
        Term(f"guide_{process}_{name}", process, name, "shared", kernel="timescales") for name in _SIGNALS[process]
    ]
    return steady + fading
