"""From a trained network to rates. The blends learn on held-out events, where neither of their parts is flattered."""

import copy
from dataclasses import replace
from fractions import Fraction

import numpy as np
import torch

from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.intensities.newton import Newton, climb
from coevolve_torch.fitting.intensities.sums import fit_base, side_job
from coevolve_torch.fitting.job import Job
from coevolve_torch.fitting.shards.workers import total, world
from coevolve_torch.models.intensities.batches import Batch
from coevolve_torch.models.intensities.guide import aimed_terms, new_guide
from coevolve_torch.models.intensities.model import POINTS
from coevolve_torch.models.multiplicative.blend import BLENDED, Blend
from coevolve_torch.models.multiplicative.features import Features
from coevolve_torch.models.multiplicative.neural import NeuralModel
from coevolve_torch.models.multiplicative.ranker import Ranker
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace

_FEWEST_HELD_OUT = 20  # events of a process; with fewer its blend learns on all
_MOST_EVENTS = 10_000  # the latest, which are plenty for a blend's few weights
_FEWEST_COUNTED = 1000  # events, as which a process with fewer gets its points
_FURTHEST_SHIFT = 3.0  # of a level, which the cap may keep from ever matching
_LEVEL_STEPS = 8  # the cap slows the level's response a little, so it is set again


class _GaussNewton(Newton):
    """A blend is linear below its cap, so one matrix product gives its curvature, however many weights it has."""

    module: Blend

    @torch.no_grad()
    def derivatives(self) -> tuple[Array, Array]:
        blend = self.module
        sums = blend.weights.new_zeros(len(blend.weights) + 1, len(blend.weights))
        for batch in self.rows:
            design = blend.design(batch.pairs)
            linear = design @ blend.weights
            odds = blend.capped(linear, batch.pairs) + batch.log_weight
            expected = odds.sigmoid() if self.is_logistic else odds.exp().masked_fill(batch.is_event, 0.0)
            spread = expected * (1 - expected) if self.is_logistic else expected
            design *= blend.slope_of_cap(linear, batch.pairs)[:, None]
            sums[0] += (batch.is_event.double() - expected) @ design
            sums[1:] += design.T * spread @ design
        found = on_host(total(sums))
        precisions = on_host(blend.precisions())
        return found[0] - precisions * on_host(blend.weights), found[1:] + np.diag(precisions)


def fit_blends(
    ranker: Ranker, features: Features, trace: Trace, cut: float | None, job: Job, budget: float | None
) -> NeuralModel:
    """The network has seen the events up to `cut`, or with None all. So will the rich model."""
    early = trace if cut is None else up_to(trace, cut)
    blended = int(np.isin(features.names, BLENDED).sum())
    model = _on_the_rich_model(ranker, blended, early, trace, job, budget)
    quietly = replace(job.settings, callback=None, max_steps=None)
    for process in model.intensities:
        blend = _blend(model, process)
        examples = _examples(model, process, trace, cut, job)
        events = examples.pairs.take(examples.is_event)
        sums = total(blend.design(events)[:, :3].sum(0))
        blend.centre.copy_(sums[1:] / sums[0].clamp(min=1))
        climb(blend, process, examples, quietly, Checkpoint(), _GaussNewton)
    return model


def with_all_events(
    blended: NeuralModel, ranker: Ranker, trace: Trace, cut: float, job: Job, budget: float | None
) -> NeuralModel:
    """The same blends of a network and a rich model that have taken in the held-out events, at the level of those."""
    model = _on_the_rich_model(ranker, blended.blended, trace, trace, job, budget)
    model.intensities.load_state_dict(blended.intensities.state_dict())
    for process in model.intensities:
        _set_level(_blend(model, process), _examples(model, process, trace, cut, job))
    return model


@torch.no_grad()
def _set_level(blend: Blend, examples: Batch) -> None:
    """So that it expects as many events as there were."""
    linear = blend.design(examples.pairs) @ blend.weights
    shift = linear.new_zeros(())
    for _ in range(_LEVEL_STEPS):
        logs = blend.capped(linear + shift, examples.pairs)
        expected = (logs + examples.log_weight).exp().masked_fill(examples.is_event, 0.0)
        events, all_expected = total(torch.stack([examples.is_event.sum().double(), expected.sum()]))
        shift += (events / all_expected).log().nan_to_num(0.0, 0.0, 0.0)
    blend.weights[0] += shift.clamp(-_FURTHEST_SHIFT, _FURTHEST_SHIFT)


def _blend(model: NeuralModel, process: str) -> Blend:
    blend = model.module(process)
    assert isinstance(blend, Blend)
    return blend


def _examples(model: NeuralModel, process: str, trace: Trace, cut: float | None, job: Job) -> Batch:
    late = _late(trace, cut, process)
    event = late.events_of(KINDS.index(process))
    if len(event) > _MOST_EVENTS and late.stamps.exact(event[-_MOST_EVENTS]) < late.span[1]:
        late = late.window(start=late.stamps.exact(event[-_MOST_EVENTS]))
    plan = model.plan(late)
    sampler = model.sampler(plan, process, model.points * max(plan.count(process), _FEWEST_COUNTED))
    return model.examples(sampler, job.settings.seed, world())


def _on_the_rich_model(
    ranker: Ranker, blended: int, seen: Trace, whole: Trace, job: Job, budget: float | None
) -> NeuralModel:
    """Fitted on what is `seen`. A process gets a blend if the whole trace has any of its events."""
    ranked = ranker.shape.processes
    without = [process for process in ("retweet", "follow") if process not in ranked]
    base, _ = fit_base("rich", [seen], {"unfollow": "unfollow" in ranked}, without, side_job(job), budget)
    processes = [process for process in base.processes if whole.event_counts()[process]]
    guide = new_guide([term for process in processes for term in aimed_terms(process, [])], seen)
    model = NeuralModel(copy.deepcopy(ranker), base, guide, blended)
    model.points = job.settings.points or POINTS
    return model.to(job.device).eval()


def up_to(trace: Trace, cut: float) -> Trace:
    """The trace until a time, unless that leaves nothing observed."""
    early = trace.window(end=_instant(trace, cut))
    return early if early.observed > 0 else trace


def _instant(trace: Trace, time: float) -> Fraction:
    return min(max(trace.origin + Fraction(time) * trace.unit, trace.span[0]), trace.span[1])


def _late(trace: Trace, cut: float | None, process: str) -> Trace:
    late = trace if cut is None else trace.window(start=_instant(trace, cut))
    return late if late.event_counts()[process] >= _FEWEST_HELD_OUT and late.observed > 0 else trace
