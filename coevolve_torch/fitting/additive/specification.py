"""The first step of a fit: from the user's options to terms, and to a blank model on the trace's users."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from coevolve_torch.fitting.shards.pooling import Traces, as_traces, longest
from coevolve_torch.fitting.solvers.twins import start_apart
from coevolve_torch.models.additive.building import blank_model
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import ModelKeywords, ModelOptions, build_terms, model_options, terms_again
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.messages import Setting
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace


class Specification(NamedTuple):
    """`terms` are as asked for, and `prior` is the prior's strength."""

    name: str
    terms: list[Term]
    prior: float
    background: bool | str

    def blank(self, traces: Traces, device: torch.device) -> Model:
        """All weights are 0, and no pair or path has its own yet. The longest trace sets the time scales."""
        plain = [replace(term, per="source") if term.is_connected else term for term in self.terms]
        model = blank_model(self.name, plain, longest(as_traces(traces)), device)
        model.options = {"prior": self.prior, "background": self.background}
        start_apart(model)
        return model

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must agree on."""
        return {"terms": [term.to_row() for term in self.terms], "prior": self.prior, "background": self.background}


def specify(given: Traces, model: str | Sequence[Term] | Model, keywords: ModelKeywords) -> Specification:
    """An earlier model gives its terms, and the options of its fit where the keywords are silent."""
    traces = as_traces(given)
    options = model_options(keywords)
    if isinstance(model, Model):
        name = model.name
        options = _options_again(model, keywords)
        model = terms_again(name, model.terms, options)
    elif isinstance(model, str):
        name = model
    elif isinstance(model, Sequence) and all(isinstance(term, Term) for term in model):
        name = "custom"
    else:
        raise CoevolveError('model must be "rich", "paper", "neural", a list of terms, or a model to fit again.')
    for trace in traces:
        _check_window(trace)
    with_joins = [trace for trace in traces if trace.event_counts()["join"]]  # whose ages a schedule may need
    default_prior = 1.0 if name == "rich" else 0.0
    prior = default_prior if options.prior is None else float(options.prior)
    return Specification(name, build_terms(model, options, longest(with_joins or traces)), prior, options.background)


def _options_again(earlier: Model, keywords: ModelKeywords) -> ModelOptions:
    given = {key: value for key, value in keywords.items() if value is not None}
    not_twice = {process: False for process in earlier.processes if process in KINDS[3:]}  # it has their terms already
    return model_options({**earlier.options, **given, **not_twice})


def _check_window(trace: Trace) -> None:
    if trace.duration <= 0:
        raise CoevolveError(
            f"The window has no length: it starts and ends at {trace.start}. Set ",
            Setting("data.start"),
            " and ",
            Setting("data.end"),
            " around the events, and check the time column.",
        )
    if trace.observed <= 0:
        raise CoevolveError(
            "The gaps cover the whole window, so there is nothing to fit. Check ", Setting("data.gaps"), "."
        )
