"""`fit`: its arguments, and the way of fitting that each family takes."""

import os
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, Protocol, Unpack, runtime_checkable

import torch

from coevolve_torch.fitting.additive.terms_fit import fit_terms
from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.gradient.any_model import fit_any_model
from coevolve_torch.fitting.intensities.modules_fit import fit_intensities
from coevolve_torch.fitting.job import Job
from coevolve_torch.fitting.multiplicative.neural import fit_neural
from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.settings import Settings, Step
from coevolve_torch.fitting.shards.pooling import Traces, as_traces
from coevolve_torch.fitting.sharing import trace_for_worker
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import ModelKeywords
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.intensities.building import Intensities, check_intensities
from coevolve_torch.models.intensities.model import IntensityModel
from coevolve_torch.models.interface import EventModel, unwrapped
from coevolve_torch.models.loading import class_of
from coevolve_torch.models.multiplicative.neural import NeuralModel
from coevolve_torch.models.multiplicative.ranker import Body
from coevolve_torch.support.budget import parse_bytes
from coevolve_torch.support.devices import choose_device, determinism
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.clock import Duration, in_time_units
from coevolve_torch.trace.trace import Trace

Wanted = str | Sequence[Term] | EventModel | FitResult  # what `fit` takes as its model


@runtime_checkable
class Watcher(Protocol):
    """A callback that is also told of a fit's start and end."""

    def begin(self, traces: Sequence[Trace], in_epochs: bool) -> None: ...
    def end(self, result: FitResult) -> None: ...


class FitKeywords(ModelKeywords, total=False):
    """The keywords of `fit`, for the functions that pass them on."""

    solver: str
    tol: float
    max_steps: int | None
    learning_rate: float
    batches: int
    validation: float | None
    device: str | torch.device
    precision: str
    deterministic: bool
    memory: float | str | None
    checkpoint: PathLike | None
    checkpoint_every: Duration
    callback: Callable[[Step], Any] | None
    module: Body | None
    intensities: Intensities | None
    points: float | None
    batch_size: int | None
    width: int | None
    depth: int | None
    dropout: float | None
    intervals: bool


def fit(
    trace: Traces | PathLike,
    model: Wanted = "rich",
    *,
    solver: str = "auto",
    tol: float = 1e-5,
    max_steps: int | None = None,
    learning_rate: float = 0.05,
    batches: int = 1,
    validation: float | None = None,
    device: str | torch.device = "auto",
    precision: str = "float64",
    deterministic: bool = False,
    memory: float | str | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: Duration = 60.0,
    seed: int = 0,
    callback: Callable[[Step], Any] | None = None,
    module: Body | None = None,
    intensities: Intensities | None = None,
    points: float | None = None,
    batch_size: int | None = None,
    width: int | None = None,
    depth: int | None = None,
    dropout: float | None = None,
    intervals: bool = False,
    **options: Unpack[ModelKeywords],
) -> FitResult:
    """Fit a model to a trace. The defaults need no tuning.

    Inside a torch.distributed process group the workers share the work, and each must call this with the same
    arguments.

    Args:
        trace: The events, from `read_trace`. Or the folder of a partitioned trace, of which each worker then reads
            only its share. Or a list of traces that share the model: their likelihoods add.
        model: "rich", "paper", "neural" or a list of `Term`. A model that was fitted before, or its result, is fitted
            again from its weights, with its own options, and takes in new users.
        solver: "auto", "newton", "mm" or "adam".
        tol: The headroom allowed: how far below the optimum the fit may stop, in nats per event.
        max_steps: Stop after so many steps, or for "neural" epochs.
        learning_rate: For Adam.
        batches: For Adam, the mini-batches of sources in an epoch.
        validation: For Adam and "neural", the share of the window's end to hold out for early stopping.
        device: "auto", "cpu" or "cuda:N".
        precision: "float32" stores and multiplies the rows in single precision.
        deterministic: The same result on every run on a GPU, at some cost in speed.
        memory: A budget such as "4GB", within which the fit streams its rows from disk.
        checkpoint: A file to save the fit's state in. If it exists, the fit resumes from it.
        checkpoint_every: Seconds between saves, or a duration.
        seed: Fixes all that is random.
        callback: Called after each step with its process, stage, step, log_likelihood and gap.
        module: For "neural", a torch module to replace its hidden layers, or a function that makes one for so many
            inputs.
        intensities: An `Intensity` for any of "tweet", "retweet", "follow" and "unfollow". Each is copied, and the
            copy is fitted; `result.model.intensities` has it.
        points: For a module or "neural", the random points for each event that sample its integral; by default 10.
        batch_size: For a large module or "neural", the events in a minibatch.
        width: For "neural", the units of each hidden layer; the last has half as many. By default 128.
        depth: For "neural", the hidden layers; by default 2.
        dropout: For "neural", the share of units dropped in training; by default 0.
        intervals: Work out the standard errors now, while the signals are at hand. That changes no result, and saves
            time if you will ask for `table`.
        **options: The model's options, such as `prior`, `retweet_decay` or `unfollow`: the `model.*` keys of the
            command.

    Returns:
        A `FitResult`, which the other functions take as they take its `model`. Print it to see how the fit went.

    Examples:
        >>> trace = ct.datasets.example()
        >>> result = ct.fit(trace.window(end="2024-02-20"))
        >>> print(result)
        >>> later = ct.fit(trace, model=result.model)
    """
    history: list[Step] = []
    progress = Progress("Fitting", unit=" steps", callback=callback)

    def report(step: Step) -> None:
        history.append(step)
        headroom = "" if step.gap is None else f", headroom {step.gap:.1e}"
        progress.advance(step, detail=f"{step.process} {step.stage}{headroom}")

    settings = Settings(
        solver,
        tol,
        max_steps,
        learning_rate,
        batches,
        validation,
        precision,
        seed,
        report,
        bool(callback),
        points,
        batch_size,
        intervals,
    )
    seconds = in_time_units("checkpoint_every", checkpoint_every, Fraction(1), Fraction(1), zero=True)
    chosen = choose_device(device)
    job = Job(settings, chosen, Checkpoint(checkpoint, seconds, chosen, history), history)
    budget = parse_bytes(memory)
    wanted = unwrapped(model)
    if isinstance(trace, str | os.PathLike):
        trace = trace_for_worker(trace, wanted, options, whole=bool(intensities))

    traces = as_traces(trace)
    layers = {"module": module, "width": width, "depth": depth, "dropout": dropout}
    layers = {name: value for name, value in layers.items() if value is not None}
    watcher = callback if isinstance(callback, Watcher) else None
    if watcher is not None:
        watcher.begin(traces, class_of(wanted).stops_early)
    with progress, determinism(deterministic), torch.enable_grad():
        result = _by_family(wanted, traces, intensities, layers, options, job, budget)
    if watcher is not None:
        watcher.end(result)
    return result


def _by_family(
    wanted: Any,
    traces: Sequence[Trace],
    intensities: Intensities | None,
    layers: dict[str, Any],
    options: ModelKeywords,
    job: Job,
    budget: float | None,
) -> FitResult:
    """Each way refuses the arguments that would have no effect on it."""
    family = class_of(wanted)
    if intensities is not None:
        check_intensities(intensities)
    if issubclass(family, NeuralModel):
        if intensities:
            raise CoevolveError("The neural model has its own intensities. Set yours beside the model rich.")
        earlier = wanted if isinstance(wanted, NeuralModel) else None
        return fit_neural(earlier, _the_one(traces), options, layers, job, budget)
    if layers:
        raise CoevolveError(
            f'{next(iter(layers))} is for the model "neural". For a network of your own, use intensities or link.'
        )
    if intensities or issubclass(family, IntensityModel):
        return fit_intensities(wanted, traces, intensities, options, job, budget)
    if job.settings.points is not None or job.settings.batch_size is not None:
        raise CoevolveError("points and batch_size are for a module, or for the neural model. Leave them out.")
    if issubclass(family, Model):
        return fit_terms(wanted, traces, options, job, budget)
    if options:
        raise CoevolveError(f"{next(iter(options))} is an option of a sum of terms. Leave it out for this model.")
    return fit_any_model(wanted, _the_one(traces), job, budget)


def _the_one(traces: Sequence[Trace]) -> Trace:
    if len(traces) > 1:
        raise CoevolveError("This model cannot be fitted to several traces. Use rich or paper, or give one trace.")
    return traces[0]


def neural_beside(model: EventModel, trace: Trace, seed: int) -> EventModel:
    """A neural model to rank beside this one, fitted on the trace unless this is one already."""
    if isinstance(model, NeuralModel):
        return model
    return fit(trace, "neural", seed=seed, device=model.device).model
