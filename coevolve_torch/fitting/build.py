"""`build_model`: a model at a sensible start, for a training loop of your own."""

from collections.abc import Sequence
from typing import Unpack, overload

from coevolve_torch.fitting.additive.unfitted import SETTINGS, unfitted_terms
from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.intensities.sums import fit_guide
from coevolve_torch.fitting.job import Job
from coevolve_torch.fitting.shards.workers import alone
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import ModelKeywords
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.intensities.building import Intensities, check_intensities, replaced, with_intensities
from coevolve_torch.models.intensities.model import IntensityModel
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.indexing import CPU
from coevolve_torch.trace.trace import Trace

Terms = str | Sequence[Term]


@overload
def build_model(
    trace: Trace, model: Terms = "paper", *, intensities: None = None, **options: Unpack[ModelKeywords]
) -> Model: ...
@overload
def build_model(
    trace: Trace, model: Terms | Model = "paper", *, intensities: Intensities, **options: Unpack[ModelKeywords]
) -> IntensityModel: ...
def build_model(
    trace: Trace,
    model: Terms | Model = "paper",
    *,
    intensities: Intensities | None = None,
    **options: Unpack[ModelKeywords],
) -> Model | IntensityModel:
    """An unfitted model on the trace's users, for a training loop of your own or for `set_weights`.

    Args:
        trace: The events, from `read_trace`.
        model: "paper", "rich" or a list of `Term`. With `intensities` it may be a `Model`, whose weights are kept.
        intensities: An `Intensity` for any of "tweet", "retweet", "follow" and "unfollow". Each is copied as it is.
        **options: The model's options, such as `prior`, `retweet_decay` or `unfollow`: the `model.*` keys of the
            command.

    Returns:
        A model in which each weight is at its term's shared fit.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.build_model(trace, "paper")
        >>> model.log_likelihood(trace).backward()
    """
    if not intensities:
        return unfitted_terms(trace, model, options)
    check_intensities(intensities)
    if isinstance(model, Model) and options:
        raise CoevolveError(f"A model that is given is used as it is. Leave {next(iter(options))} out.")
    base = model if isinstance(model, Model) else unfitted_terms(trace, model, options)
    trace = base.in_its_units(trace)
    with alone():
        guide = fit_guide(replaced(intensities), trace, Job(SETTINGS, CPU, Checkpoint(), []), None)
    return with_intensities(base, intensities, trace, guide)
