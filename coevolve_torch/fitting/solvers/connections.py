"""Weights of single pairs and paths, fitted last and shrunk toward their source's."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from coevolve_torch.fitting.outcome import Outcome
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.fitting.solvers.prior import Prior
from coevolve_torch.fitting.solvers.problem import Problem
from coevolve_torch.fitting.solvers.process_fit import ProcessFit
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import WeightTable
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.indexing import group_by, order_by_pair, rows_where, run_starts, take

_LEAST_PRIOR = 1.0  # pseudo-events of a connection in a fit without a prior, as most have a single event


def add_connections(model: Model, plans: Sequence[Plan], terms: Sequence[Term]) -> None:
    """Give each pair or path with an event a weight of its own, equal for now to its source's."""
    connected = {term.name: term for term in terms if term.is_connected}
    for term in connected.values():
        old = model.table_of(term)
        assert isinstance(old, WeightTable)
        in_each = [_used_connections(plan, term) for plan in plans]
        used = in_each[0] if len(plans) == 1 else torch.cat(in_each).cpu().unique(dim=0)
        used = used.to(model.device)
        table = WeightTable(term, len(model.ids), old.scale.shape[1], len(used)).to(model.device)
        table.assign(torch.cat([old.scale, old.scale.index_select(0, used[:, 1])]))
        table.connections.copy_(used)
        table.fallback.copy_(old.fallback)
        table.set_prior(model.options["prior"] or _LEAST_PRIOR, None)
        model.tables[term.name] = table
    model.terms = tuple(connected.get(term.name, term) for term in model.terms)


def _used_connections(plan: Plan, term: Term) -> Tensor:
    """The distinct (user, source, poster) of the events, sorted; shape (connections, 3). A pair's poster is 0."""
    pairs = plan.queries(term.process)
    via = torch.zeros_like(pairs.user)
    if term.per == "path":
        slices = term.audience.join(plan.index, term.kinds, pairs.user, pairs.source, pairs.ordinal)
        assert slices.spell is not None
        pairs = pairs.take(slices.query)
        via = take(plan.history.network.spells.source, slices.spell)
    users = len(plan.trace.ids)
    order = order_by_pair(pairs.source, via, users)
    order = take(order, group_by(take(pairs.user, order), users)[0])
    columns = [take(column, order) for column in (pairs.user, pairs.source, via)]
    return torch.stack(columns, 1).index_select(0, rows_where(run_starts(*columns))).long()


def refit_with_connections(
    jobs: Sequence[ProcessFit], before: dict[str, Outcome], terms: Sequence[Term]
) -> dict[str, Outcome]:
    """The new outcome of each process for which `terms` ask for pair or path weights."""
    model = jobs[0].model
    connected = [term for term in terms if term.is_connected and term.name in model.tables]
    if not connected:
        return {}
    add_connections(model, jobs[0].shards.wholes, connected)
    shards = Shards(model, jobs[0].shards.traces, jobs[0].shards.memory)
    return {
        job.process: _fit_connections(replace(job, shards=shards, warm=False), before[job.process])
        for job in jobs
        if any(term.process == job.process for term in connected)
    }


def _fit_connections(job: ProcessFit, before: Outcome) -> Outcome:
    """`before` is the fit without connections."""
    vector = job.vector()
    tables = [job.model.table_of(term) for term in vector.terms]
    prior = []
    for at, (term, table) in enumerate(zip(vector.terms, tables, strict=True)):
        weights = table.coefficients().detach()
        if term.is_connected:  # the sources' own weights stay as they are
            is_a_source = torch.arange(len(weights), device=weights.device) < len(job.model.ids)
            prior.append(Prior(weights.new_full((1, 1), job.prior or _LEAST_PRIOR), weights, is_a_source[:, None]))
        else:
            mode = weights if before.prior is None else before.prior[at].mode
            prior.append(Prior(weights.new_full((1, 1), job.prior), mode))

    fallbacks = [(table, table.fallback.clone()) for table in tables if isinstance(table, WeightTable)]
    outcome = job.adopt(job.solve(Problem(vector, job.design(), job.shards, prior), "connections"), None)
    for table, fallback in fallbacks:
        table.fallback.copy_(fallback)
    reason = outcome.stop_reason if before.stop_reason == "converged" else before.stop_reason
    return replace(outcome, stop_reason=reason, notes=before.notes, kernel_errors=before.kernel_errors)
