"""From a named table and the user's options to a list of terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, TypedDict

import yaml
from torch import nn

from coevolve_torch.models.additive.features import feature_names
from coevolve_torch.models.additive.terms import Term, term_from_row
from coevolve_torch.models.interface import refuse_neural
from coevolve_torch.signals.kernels import Kernel
from coevolve_torch.signals.schedules import Schedule
from coevolve_torch.support.choices import BACKGROUNDS, CONNECTIONS, MODELS, TRIGGERS
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.support.files import config_folder
from coevolve_torch.trace.trace import Trace

_AGE_BINS = (1 / 64, 1 / 16, 1 / 4)  # of the training window


Decay = float | Sequence[float] | str  # a number, several of them, or "auto"


class ModelKeywords(TypedDict, total=False):
    """`ModelOptions` as keywords, for editors and type checkers."""

    trigger: str
    background: bool | str
    prior: float | None
    retweet_decay: Decay
    follow_decay: Decay
    kernel: str | Kernel | None
    unfollow: bool
    unfollow_decay: Decay
    join: bool
    join_decay: Decay
    leave: bool
    leave_decay: Decay
    leave_threshold: float
    features: bool | str | Sequence[str] | Mapping[str, Sequence[str]] | None
    link: str | nn.Module
    connections: str | None
    rhythm: str | None
    breaks: Sequence[Any] | None
    time_zone: str
    terms: Mapping[str, Any] | None


@dataclass(frozen=True)
class ModelOptions:
    """What a user can change in a named table; the manual's reference describes each."""

    trigger: str = "exposure"
    background: bool | str = "auto"
    prior: float | None = None
    retweet_decay: Any = "auto"
    follow_decay: Any = "auto"
    kernel: Any = None
    unfollow: bool = False
    unfollow_decay: Any = "auto"
    join: bool = False
    join_decay: Any = "auto"
    leave: bool = False
    leave_decay: Any = "auto"
    leave_threshold: float = 1.0
    features: Any = None
    link: Any = "auto"
    connections: str | None = None
    rhythm: str | None = None
    breaks: Sequence[Any] | None = None
    time_zone: str = "UTC"
    terms: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_choice("trigger", self.trigger, TRIGGERS)
        check_choice("background", self.background, BACKGROUNDS)
        for switch in ("unfollow", "join", "leave"):
            check_choice(switch, getattr(self, switch), (True, False))
        if self.connections is not None:
            check_choice("connections", self.connections, CONNECTIONS)
        if self.prior is not None:
            check_number("prior", self.prior, zero=True)


def model_options(given: Mapping[str, Any]) -> ModelOptions:
    for key in given:
        check_choice("An option of the model", key, [field.name for field in fields(ModelOptions)])
    return ModelOptions(**given)


@cache
def _table(name: str) -> dict[str, Any]:
    return dict(yaml.safe_load((config_folder() / "terms" / f"{name}.yaml").read_text(encoding="utf-8")))


def build_terms(model: str | Sequence[Term], options: ModelOptions, trace: Trace | None) -> list[Term]:
    """The terms of a named model, or the given ones, changed as the options ask."""
    if isinstance(model, str):
        check_choice("model", model, MODELS)
        if model == "neural":
            refuse_neural("be built from terms")
        if options.trigger == "own" and model != "paper":
            raise CoevolveError(f"The {model} model uses both triggers. Set model=paper, or leave the trigger out.")
        terms = [term_from_row(name, row) for name, row in _table(model).items()]
    else:
        terms = list(model)
    terms += [
        term_from_row(name, row) for name, row in _table("extensions").items() if getattr(options, row["process"])
    ]
    if options.background is False:
        terms = [term for term in terms if not is_background(term)]
    by_name = {term.name: _with_options(term, options, trace) for term in terms}
    if len(by_name) < len(terms):
        raise CoevolveError("Two terms have the same name. Rename one.")
    if isinstance(options.features, Mapping):
        for name, columns in options.features.items():
            check_choice("A key of features", name, by_name)
            by_name[name] = replace(by_name[name], features=columns, link=options.link)
    for name, row in (options.terms or {}).items():
        if row is None:
            check_choice("A term to remove", name, by_name)
            del by_name[name]
        else:
            by_name[name] = term_from_row(name, {**(vars(by_name[name]) if name in by_name else {}), **row})
    if not by_name:
        raise CoevolveError("The model has no terms. Give it at least one.")
    return list(by_name.values())


def terms_again(name: str, terms: Sequence[Term], options: ModelOptions) -> list[Term]:
    """A model's terms for another fit: with the background rate that the first may have dropped as needless."""
    names = [term.name for term in terms]
    if name == "paper" and options.background is not False and "beta" in names and "rho" not in names:
        return [*terms, term_from_row("rho", _table("paper")["rho"])]
    return list(terms)


def is_background(term: Term) -> bool:
    return term.process == "retweet" and term.audience.is_constant


def _with_options(term: Term, options: ModelOptions, trace: Trace | None) -> Term:
    changes: dict[str, Any] = {}
    if term.name == "alpha" and options.trigger == "own":
        changes["signal"] = "own"
    if not term.audience.is_constant:
        if (decay := getattr(options, f"{term.process}_decay", "auto")) != "auto":
            changes["decay"] = decay
        if term.heard_by == "idle" and term.name == "psi":
            changes["threshold"] = options.leave_threshold
        elif options.kernel is not None:
            changes["kernel"] = options.kernel
    elif term.name == "pi" and trace is not None and trace.event_counts()["join"]:
        changes["schedule"] = Schedule(ages=tuple(part * trace.observed for part in _AGE_BINS))
    elif options.rhythm is not None or options.breaks is not None:
        breaks: Any = options.breaks if isinstance(options.breaks, list | tuple | None) else [options.breaks]
        changes["schedule"] = Schedule(options.rhythm, tuple(breaks or ()), options.time_zone)
    connected = term.process == "retweet" and term.per == "source" and term.signal in ("baseline", "exposure")
    if options.connections and connected:
        changes["per"] = options.connections if term.signal == "exposure" else "pair"
    elif options.features and not isinstance(options.features, Mapping) and term.per in ("user", "source"):
        columns = feature_names(trace) if options.features in ("all", True) else options.features
        if term.process in ("tweet", "leave") and trace is not None and trace.edge_attributes is not None:
            of_links = trace.edge_attributes.columns.columns
            columns = [name for name in ([columns] if isinstance(columns, str) else columns) if name not in of_links]
        changes |= {"features": columns, "link": options.link if columns else "auto"}
    return replace(term, **changes)
