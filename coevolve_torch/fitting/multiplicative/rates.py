"""From a trained network to rates. The blends learn on held-out events, where neither of their parts is flattered."""

import copy
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import torch

from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.intensities.modules_fit import draw_examples
from coevolve_torch.fitting.intensities.newton import climb
from coevolve_torch.fitting.intensities.sums import fit_base, side_job
from coevolve_torch.fitting.job import Job
from coevolve_torch.models.intensities.guide import aimed_terms, new_guide
from coevolve_torch.models.intensities.model import POINTS
from coevolve_torch.models.multiplicative.neural import NeuralModel
from coevolve_torch.models.multiplicative.ranker import Ranker
from coevolve_torch.trace.trace import Trace

_FEWEST_HELD_OUT = 20  # events of a process; with fewer its blend learns on all


def fit_blends(ranker: Ranker, trace: Trace, cut: float | None, job: Job, budget: float | None) -> NeuralModel:
    """The network has seen the events up to `cut`, or with None all. So will the rich model."""
    early = trace if cut is None else trace.window(end=_instant(trace, cut))
    model = _on_the_rich_model(ranker, early if early.observed > 0 else trace, trace, job, budget)
    quietly = replace(job.settings, callback=None, max_steps=None)
    for process in model.intensities:
        examples = draw_examples(model, process, [_late(trace, cut, process)], job.settings.seed)
        model.module(process).standardise(examples)
        climb(model.module(process), process, examples, quietly, Checkpoint())
    return model


@torch.no_grad()
def with_all_events(
    blended: NeuralModel, ranker: Ranker, trace: Trace, cut: float, job: Job, budget: float | None
) -> NeuralModel:
    """The same blends of a network and a rich model that have taken in the held-out events, at the level of those."""
    with torch.enable_grad():
        model = _on_the_rich_model(ranker, trace, trace, job, budget)
    model.intensities.load_state_dict(blended.intensities.state_dict())
    for process in model.intensities:
        late = _late(trace, cut, process)
        plan = model.plan(late)
        expected = float(model.compensator(plan, process, np.array(late.bounds[1:])))
        if 0 < expected < math.inf:
            model.module(process).level += math.log(plan.count(process) / expected)
    return model


def _on_the_rich_model(ranker: Ranker, seen: Trace, whole: Trace, job: Job, budget: float | None) -> NeuralModel:
    """Fitted on what is `seen`. A process gets a blend if the whole trace has any of its events."""
    ranked = ranker.shape.processes
    without = [process for process in ("retweet", "follow") if process not in ranked]
    base, _ = fit_base("rich", [seen], {"unfollow": "unfollow" in ranked}, without, side_job(job), budget)
    blended = [process for process in base.processes if whole.event_counts()[process]]
    guide = new_guide([term for process in blended for term in aimed_terms(process, [])], seen)
    model = NeuralModel(copy.deepcopy(ranker), base, guide)
    model.points = job.settings.points or POINTS
    return model.to(job.device).eval()


def _instant(trace: Trace, time: float) -> Fraction:
    return min(max(trace.origin + Fraction(time) * trace.unit, trace.span[0]), trace.span[1])


def _late(trace: Trace, cut: float | None, process: str) -> Trace:
    late = trace if cut is None else trace.window(start=_instant(trace, cut))
    return late if late.event_counts()[process] >= _FEWEST_HELD_OUT and late.observed > 0 else trace
