"""Weights of single pairs and paths, fitted last and shrunk toward their source's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.prior import Prior
from coevolve_torch.fitting.solvers.problem import Problem
from coevolve_torch.fitting.solvers.process_fit import Outcome, ProcessFit
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import WeightTable
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array, run_starts
from coevolve_torch.trace.trace import Trace


def add_connections(model: Model, plan: Plan, terms: Sequence[Term]) -> None:
    """Give each pair or path with an event a weight of its own, equal for now to its source's."""
    for term in (term for term in terms if term.is_connected):
        old, used = model.table_of(term), torch.from_numpy(_used_connections(plan, term)).to(model.device)
        assert isinstance(old, WeightTable)
        table = WeightTable(term, len(model.ids), old.scale.shape[1], len(used)).to(model.device)
        table.assign(torch.cat([old.scale, old.scale.index_select(0, used[:, 1])]))
        table.connections.copy_(used)
        table.fallback.copy_(old.fallback)
        model.tables[term.name] = table
    wanted = {term.name: term for term in terms if term.is_connected}
    model.terms = tuple(wanted.get(term.name, term) for term in model.terms)


def _used_connections(plan: Plan, term: Term) -> Array:
    user, source, _, rank = plan.queries(term.process)
    via = np.zeros_like(user)
    if term.per == "path":
        slices = term.audience.join(plan.index, term.kinds, user, source, rank)
        user, source, via = user[slices.query], source[slices.query], plan.trace.spells.source[slices.spell]
    order = np.lexsort((via, source, user))
    columns = [column[order] for column in (user, source, via)]
    return np.stack(columns, axis=1)[run_starts(*columns)].astype(np.int64)


def refit_with_connections(
    jobs: Sequence[ProcessFit], before: dict[str, Outcome], terms: Sequence[Term], trace: Trace
) -> dict[str, Outcome]:
    """The new outcome of each process for which `terms` ask for pair or path weights."""
    model, shards = jobs[0].model, jobs[0].shards
    if not (connected := [term for term in terms if term.is_connected and term.name in model.tables]):
        return {}
    add_connections(model, shards.whole, connected)
    shards = Shards(model, trace, shards.memory)
    return {
        job.process: _fit_connections(replace(job, shards=shards, warm=False), before[job.process])
        for job in jobs
        if any(term.process == job.process for term in connected)
    }


def _fit_connections(job: ProcessFit, before: Outcome) -> Outcome:
    """`before` is the fit without connections."""
    vector, prior = job.vector(), list[Prior]()
    for at, term in enumerate(vector.terms):
        weights, own = job.model.table_of(term).coefficients().detach(), term.is_connected
        frozen = (torch.arange(len(weights), device=weights.device) < len(job.model.ids))[:, None] if own else None
        pseudo = weights.new_full((1, 1), (job.prior or 1.0) if own else job.prior)
        prior.append(Prior(pseudo, weights if own or before.prior is None else before.prior[at].mode, frozen))
    fallbacks = {
        term.name: t.fallback.clone() for term in vector.terms if isinstance(t := job.model.table_of(term), WeightTable)
    }
    outcome = job.adopt(job.solve(Problem(vector, job.design(), job.shards, prior), "connections"), None)
    for name, fallback in fallbacks.items():
        job.model.tables[name].get_buffer("fallback").copy_(fallback)
    reason = outcome.stop_reason if before.stop_reason == "converged" else before.stop_reason
    return replace(outcome, stop_reason=reason, notes=before.notes, kernel_errors=before.kernel_errors)
