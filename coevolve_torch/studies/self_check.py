"""Whether this machine's device, and its ranks, give the numbers that its CPU gives."""

import copy
import os
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import torch

from coevolve_torch import __version__
from coevolve_torch.fitting.fit import fit
from coevolve_torch.fitting.shards.workers import alone, total, world
from coevolve_torch.signals.candidates import ask_about
from coevolve_torch.storage.made_up import made_up_trace
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.segments import backend
from coevolve_torch.trace.kinds import RETWEET
from coevolve_torch.trace.trace import Trace

EVENTS, FEW_EVENTS = 100_000, 2000
_DECAYS: dict[str, Any] = {"retweet_decay": 1.0, "follow_decay": 1.0}
_LIBRARIES = ("numpy", "numba", "scipy", "polars", "hydra-core", "tensorboard")


class Comparison(NamedTuple):
    """`difference` is the largest, relative to the largest value. Times are in seconds."""

    what: str
    difference: float
    allowed: float
    seconds: float
    other_seconds: float

    @property
    def agrees(self) -> bool:
        return self.difference <= self.allowed


def environment() -> dict[str, str]:
    build = f"CUDA {torch.version.cuda}" if torch.version.cuda else "without CUDA"
    cards = [torch.cuda.get_device_properties(number) for number in range(torch.cuda.device_count())]
    return {
        "coevolve_torch": __version__,
        "python": f"{platform.python_version()} on {platform.platform()}",
        "torch": f"{torch.__version__}, {build}; segment sums are {backend()}",
        "libraries": ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES),
        "cpu": f"{platform.machine()}, {torch.get_num_threads()} threads of {os.cpu_count()}",
        "gpus": ", ".join(f"cuda:{n} {card.name} ({card.total_memory / 1e9:.0f} GB)" for n, card in enumerate(cards))
        or "none",
    }


def _trace(events: int) -> Trace:
    """The simulator would take too long to compile."""
    return replace(made_up_trace(events // 44), unit=Fraction(3600))


def against_the_cpu(device: torch.device) -> Iterator[Comparison]:
    """If the device is the CPU too, its side uses the plan that a GPU would."""
    trace, short = _trace(EVENTS), _trace(FEW_EVENTS)

    def compare(what: str, allowed: float, work: Callable[[torch.device], Any]) -> Comparison:
        with alone():
            with _plan("compiled"):
                here = _timed(lambda: work(torch.device("cpu")))
            with _plan("torch"):
                return _compared(what, allowed, here, _timed(lambda: work(device)))

    for name in ("paper", "rich"):
        yield from _of_rates(name, trace, short, compare)
    with alone():
        neural = fit(short, "neural", max_steps=1, device="cpu").model
    asked = (short, "retweet", short.users[0], short.users[1:], short.end)
    yield compare("neural: scores", 1e-3, lambda on: copy.deepcopy(neural).to(on).score(*asked))
    yield compare("neural: an epoch", 0.1, lambda on: fit(short, "neural", max_steps=1, device=on).validation_score)


def _of_rates(name: str, trace: Trace, short: Trace, compare: Callable[..., Comparison]) -> Iterator[Comparison]:
    options = {"tol": 1e-9, "prior": 1, **(_DECAYS if name == "paper" else {})}
    with alone():
        model = fit(short, name, device="cpu", **options).model
    asked = ask_about(short, "retweet", short.events_of(RETWEET)[-50:])[0]

    def gradient(device: torch.device) -> torch.Tensor:
        moved = copy.deepcopy(model).to(device)
        (value := moved.log_likelihood(short.window(start=(short.start + short.end) // 2))).backward()
        return torch.cat([p.grad.reshape(-1) / value.detach() for p in moved.parameters() if p.grad is not None])

    def ranking(device: torch.device) -> torch.Tensor:
        moved = copy.deepcopy(model).to(device)
        return torch.cat(
            [scores.clamp(min=0) for _, scores in moved.candidate_scores(moved.plan(short), "retweet", asked)]
        )

    def errors(device: torch.device) -> Array:
        table = fit(short, name, device=device, **options).table(long=True)
        return np.log(table["se"].drop_nulls().to_numpy())

    yield compare(
        f"{name}: fit", 1e-6, lambda on: fit(replace(trace), name, device=on, **options).log_likelihood["total"]
    )
    yield compare(f"{name}: gradient", 1e-9, gradient)
    yield compare(f"{name}: standard errors", 1e-3, errors)
    yield compare(f"{name}: ranking", 1e-9, ranking)


def among_ranks(device: torch.device) -> Iterator[Comparison]:
    """Each rank alone, against all together."""
    (rank, ranks), trace = world(), _trace(EVENTS)
    summed = _timed(lambda: total(torch.full((1 << 20,), rank + 1.0, dtype=torch.float64, device=device)))
    yield _compared("ranks: a sum of 8 MB", 0, (np.array(ranks * (ranks + 1) / 2), 0.0), summed)
    for name, options in (("paper", _DECAYS), ("rich", {})):

        def likelihood(name: str = name, options: dict[str, Any] = options) -> float:
            return fit(replace(trace), name, device=device, tol=1e-9, **options).log_likelihood["total"]

        with alone():
            single = _timed(likelihood)
        yield _compared(f"ranks: {name} fit", 1e-6, single, _timed(likelihood))


@contextmanager
def _plan(way: str) -> Iterator[None]:
    before, os.environ["COEVOLVE_PLAN"] = os.environ.get("COEVOLVE_PLAN", "auto"), way
    try:
        yield
    finally:
        os.environ["COEVOLVE_PLAN"] = before


def _timed(work: Callable[[], Any]) -> tuple[Array, float]:
    """The second of two runs, as the first compiles and warms up."""
    for _ in range(2):
        began, found = time.perf_counter(), work()
        values = np.asarray(found.detach().cpu() if isinstance(found, torch.Tensor) else found, float)
    return values, time.perf_counter() - began


def _compared(what: str, allowed: float, one: tuple[Array, float], other: tuple[Array, float]) -> Comparison:
    finite = np.isfinite(one[0])
    scale = np.abs(np.where(finite, one[0], 0)).max(initial=1e-300)
    with np.errstate(invalid="ignore"):
        apart = np.where(one[0] == other[0], 0, np.abs(one[0] - other[0]) / scale)
    return Comparison(what, float(np.nan_to_num(apart, nan=np.inf).max(initial=0)), allowed, one[1], other[1])
