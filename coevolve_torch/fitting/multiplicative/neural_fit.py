"""The way of `fit` for the neural model: options to a shape, events to two parts, training, and the result."""

import copy
import html
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import polars as pl
import torch

from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.multiplicative.training import Events, Training, seeded
from coevolve_torch.fitting.settings import Settings, Step
from coevolve_torch.models.additive.options import ModelOptions, model_options
from coevolve_torch.models.multiplicative.columns import choose_encoding, column_names
from coevolve_torch.models.multiplicative.history import History
from coevolve_torch.models.multiplicative.neural import Body, NeuralModel, Shape
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.wording import worded
from coevolve_torch.trace.kinds import FOLLOW, KINDS, PAIR_KINDS, RETWEET, TWEET
from coevolve_torch.trace.trace import Trace, check_trace

_VALIDATION_SHARE, _FEW_EVENTS = 0.15, 200


@dataclass(frozen=True, repr=False)
class NeuralFit:
    """`validation_score` is the log chance, per held-out event, of its source and its user among sampled rivals."""

    model: NeuralModel
    trace: Trace
    stop_reason: str
    steps: int
    validation_score: float | None
    notes: list[str]
    history: list[Step]

    @property
    def converged(self) -> bool:
        return self.stop_reason == "validation"

    def __repr__(self) -> str:
        end = (
            "when the validation score no longer rose" if self.converged else "at solver.max_steps, which can be raised"
        )
        score = [] if self.validation_score is None else [f"validation score: {self.validation_score:.3f} per event"]
        return "\n  ".join(
            [f"Fit of the neural model: stopped {worded(end)} ({self.steps} epochs)", *score, *self.notes]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def fit_neural(
    trace: Trace,
    options: Mapping[str, Any],
    module: Body | None,
    settings: Settings,
    device: torch.device,
    memory: float | None,
    store: Checkpoint,
    history: list[Step],
    earlier: NeuralModel | None = None,
) -> NeuralFit:
    check_trace(trace)
    shape = _shape(trace, _checked(options, settings))
    if earlier is not None:  # its weights are for the features that it had
        if module is not None:
            raise CoevolveError("A model that is fitted again keeps its own layers. Leave module out.")
        shape = replace(earlier.shape, processes=shape.processes)
    plan = shape.features(trace, device)
    events, validation = _split(plan.history, shape, settings.validation)
    with seeded(device, settings.seed):
        model = (NeuralModel(shape, len(plan.names), module) if earlier is None else copy.deepcopy(earlier)).to(device)
    model.shape = shape
    identity = {"shape": asdict(shape), "weights": {name: list(t.shape) for name, t in model.state_dict().items()}}
    store.open(trace, identity, ["neural", settings.learning_rate, settings.validation, settings.seed, memory])
    with store.catching_signals():
        training = Training(model, plan, events, settings, memory, earlier is not None)
        stop_reason, epochs = training.run(validation, store), training.epoch
        if settings.validation is None and validation:
            training.take_in(validation)
        store.write()
    notes = [f"Resumed from {store.path}."] * store.resumed
    if (count := sum(map(len, [*events.values(), *validation.values()]))) < _FEW_EVENTS:
        notes.append(f"The trace has only {count} events, so the model rich is likely to rank better.")
    if shape.encoding:
        notes.append(f"It uses these columns of the users: {', '.join(one['name'] for one in shape.encoding)}.")
    if shape.interactions:
        notes.append(
            "These are interactions, so score sets a retweet against decoys; decoys=False gives its intensity."
        )
    score = None if math.isnan(training.score) else training.score
    return NeuralFit(training.best, trace, stop_reason, epochs, score, notes, history)


def _checked(given: Mapping[str, Any], settings: Settings) -> ModelOptions:
    options = model_options(given)
    changed = [field.name for field in fields(options) if getattr(options, field.name) != field.default]
    idle = [name for name in changed if name not in ("features", "unfollow") and (name, options.prior) != ("prior", 1)]
    idle += ["solver"] * (settings.solver not in ("auto", "adam")) + ["batches"] * (settings.batches != 1)
    if idle:
        raise CoevolveError(f"{idle[0]} has no effect on the neural model. Leave it out, or use the model rich.")
    return options


def _shape(trace: Trace, options: ModelOptions) -> Shape:
    counts = trace.event_counts()
    processes = [name for name in PAIR_KINDS if counts[name] and (name != "unfollow" or options.unfollow)]
    if not processes or trace.observed <= 0:
        raise CoevolveError(
            "The neural model learns from retweets and follows over a span of time, and this trace has none. Check the "
            "data, or use the model rich."
        )
    names = column_names(trace) if options.features in (None, True, "all") else options.features or []
    encoding = choose_encoding([names] if isinstance(names, str) else list(names), trace)
    day = None if trace.second is None else float(86400 * trace.second / trace.unit)
    rows = pl.DataFrame({name: getattr(trace, name) for name in ("ordinal", "user", "source")})
    follows, retweets = (rows.filter(trace.kind == kind) for kind in (FOLLOW, RETWEET))
    interactions = bool(counts["retweet"]) and follows.join(retweets, on=rows.columns, how="anti").is_empty()
    return Shape(processes, str(trace.unit), trace.observed, day, encoding, trace.two_mode, interactions)


def _split(history: History, shape: Shape, share: float | None) -> tuple[Events, Events]:
    """The last `share` of the window is held out; by default, the last 15% of the events."""
    trace = history.trace
    events = {
        process: trace.events_of(*((TWEET, RETWEET) if shape.risk(process) == "message" else (KINDS.index(process),)))
        for process in shape.processes
    }
    if share is None:
        cut = float(np.quantile(trace.time[np.concatenate(list(events.values()))], 1 - _VALIDATION_SHARE))
    else:
        cut = trace.bounds[1] - share * trace.duration
    late = {process: trace.time[event] > cut for process, event in events.items()}
    if all(flags.all() for flags in late.values()):
        raise CoevolveError(f"validation={share} leaves no events to train on. Lower it.")
    late = {process: flags & ~flags.all() for process, flags in late.items()}  # a process needs some to learn from
    held_out = {process: events[process][flags] for process, flags in late.items() if flags.any()}
    return {process: events[process][~flags] for process, flags in late.items()}, held_out
