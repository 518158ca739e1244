"""Weights of single pairs and paths, fitted last and shrunk toward their source's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from coevolve_torch.likelihood.hearing import heard
from coevolve_torch.likelihood.model import Model
from coevolve_torch.likelihood.plan import Plan
from coevolve_torch.model.terms import Term
from coevolve_torch.model.weights import Table
from coevolve_torch.solvers.problem import Prior, Problem
from coevolve_torch.solvers.stages import Job, Outcome
from coevolve_torch.support.arrays import Array, run_starts


def is_connected(term: Term) -> bool:
    return term.per in ("pair", "path")


def add_connections(model: Model, plan: Plan, terms: Sequence[Term]) -> None:
    """Give each pair or path with an event a weight of its own, equal for now to its source's."""
    for term in filter(is_connected, terms):
        old, used = model._table(term), torch.from_numpy(_used_connections(plan, term)).to(model.device)
        assert isinstance(old, Table)
        table = Table(term, len(model.ids), old.scale.shape[1], len(used)).to(model.device)
        table.assign(torch.cat([old.scale, old.scale.index_select(0, used[:, 1])]))
        table.connections.copy_(used)
        table.fallback.copy_(old.fallback)
        model.tables[term.name] = table
    wanted = {term.name: term for term in terms if is_connected(term)}
    model.terms = tuple(wanted.get(term.name, term) for term in model.terms)


def _used_connections(plan: Plan, term: Term) -> Array:
    user, source, _, rank = plan.queries(term.process)
    via = np.zeros_like(user)
    if term.per == "path":
        slices = heard(plan.index, term, user, source, rank)
        user, source, via = user[slices.query], source[slices.query], plan.trace.spells.source[slices.spell]
    order = np.lexsort((via, source, user))
    columns = [column[order] for column in (user, source, via)]
    return np.stack(columns, axis=1)[run_starts(*columns)].astype(np.int64)


def fit_connections(job: Job, before: Outcome, shapes: list[tuple[int, int]]) -> Outcome:
    """`before` is the fit without connections, whose terms' coefficients had these shapes."""
    layout, pseudo, mode, frozen = job.layout(), [], [], []
    centres = [None] * len(shapes) if before.prior is None else before.prior.mode.split([a * b for a, b in shapes])
    for term, centre in zip(layout.terms, centres, strict=True):
        weights = job.model._table(term).coefficients().detach()
        own = is_connected(term)
        pseudo.append(torch.full_like(weights, (job.prior or 1.0) if own else job.prior))
        mode.append(weights if own or centre is None else centre.view_as(weights))
        frozen.append((torch.arange(len(weights), device=weights.device) < len(job.model.ids) * own)[:, None])
    prior = Prior(*(layout.join(parts) for parts in (pseudo, mode, frozen)))
    fallbacks = {
        term.name: t.fallback.clone() for term in layout.terms if isinstance(t := job.model._table(term), Table)
    }
    outcome = job.adopt(job.solve(Problem(layout, job.signals(), job.shards, prior), "connections"), None)
    for name, fallback in fallbacks.items():
        job.model.tables[name].get_buffer("fallback").copy_(fallback)
    reason = outcome.stop_reason if before.stop_reason == "converged" else before.stop_reason
    return replace(outcome, stop_reason=reason, notes=before.notes, kernel_errors=before.kernel_errors)
