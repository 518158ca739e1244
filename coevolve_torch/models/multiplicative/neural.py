"""The neural model: a small network that scores a pair from its features, and knows no user by name."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from coevolve_torch.models.interface import as_two_mode, pairs_at, refuse_neural, with_ids
from coevolve_torch.models.multiplicative.columns import Encoding
from coevolve_torch.models.multiplicative.features import Features
from coevolve_torch.models.multiplicative.risk_sets import can_happen
from coevolve_torch.signals.rows import Queries
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.tensor_files import refuse_mismatch, restore, store
from coevolve_torch.trace.kinds import PAIR_KINDS
from coevolve_torch.trace.trace import Trace, check_trace

Body = nn.Module | Callable[[int], nn.Module]  # a module, or what makes one for so many inputs
OUTPUTS = (*PAIR_KINDS, "decoys")
PAIRS_AT_ONCE = 1 << 14
STORED_KIND = "neural model"


@dataclass(frozen=True)
class Shape:
    """All but the weights. In a log of `interactions` no follow is an act of its own, and tweets are scored too."""

    processes: Sequence[str]
    time_unit: str
    duration: float
    day: float | None
    encoding: Encoding
    two_mode: bool
    interactions: bool

    def features(self, trace: Trace, device: torch.device) -> Features:
        check_trace(trace)
        trace = as_two_mode(trace) if self.two_mode and not trace.two_mode else trace
        unit = Fraction(self.time_unit)
        trace = trace if trace.unit == unit else replace(trace, unit=unit)
        return Features(trace, device, self.duration, self.day, self.encoding)

    def risk(self, process: str) -> str:
        return "message" if process == "retweet" and self.interactions and not self.two_mode else process


class NeuralModel(nn.Module):
    """Get one from `fit(trace, "neural")` or `load_model`. It ranks pairs, and has no rates of its own."""

    name = "neural"
    centre: Tensor
    scale: Tensor

    def __init__(self, shape: Shape, inputs: int, module: Body | None = None) -> None:
        super().__init__()
        self.shape, self.is_custom = shape, module is not None
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("scale", torch.ones(inputs))
        if module is None:
            module = nn.Sequential(nn.Linear(inputs, 128), nn.SiLU(), nn.Linear(128, 64), nn.SiLU())
        try:
            self.body = (copy.deepcopy(module) if isinstance(module, nn.Module) else module(inputs)).cpu().float()
            _, width = self.body.eval()(torch.zeros(2, inputs)).shape
        except (RuntimeError, TypeError, ValueError, AttributeError) as error:
            raise CoevolveError(
                f"module must turn a tensor of (pairs, {inputs}) into one of (pairs, any width), and does not: "
                f"{error}. Start it with nn.LazyLinear, or pass a function of the number of inputs."
            ) from None
        self.head, self.direct = nn.Linear(width, len(OUTPUTS)), nn.Linear(inputs, len(OUTPUTS), bias=False)
        nn.init.zeros_(self.direct.weight)

    @property
    def processes(self) -> list[str]:
        return list(self.shape.processes)

    @property
    def device(self) -> torch.device:
        return self.centre.device

    def forward(self, features: Tensor) -> Tensor:
        """From (pairs, features) to (pairs, outputs)."""
        standard = ((features - self.centre) * self.scale).to(self.direct.weight.dtype)
        return self.head(self.body(standard)) + self.direct(standard)

    @torch.no_grad()
    def score(
        self, trace: Trace, process: str, user: Any, source: Any, time: Any, *, decoys: bool | None = None
    ) -> Tensor:
        """The log intensity of pairs, up to a function of time.

        Args:
            trace: The history. Each query sees the strictly earlier events.
            process: "tweet", "retweet", "follow" and so on.
            user: An id, or an array of them.
            source: Likewise; None for a tweet.
            time: A time on the events' clock, or an array of them.
            decoys: Give a retweet's log odds against a decoy: the same user with a random source, or a pair that
                has met before. Link prediction asks that, so it is the default for a model of interactions.

        Returns:
            A tensor of the shape that user, source and time broadcast to, with -inf for a pair that cannot have the
                event.

        Examples:
            >>> trace = ct.datasets.example().window(end="2024-01-08")
            >>> model = ct.fit(trace, "neural", max_steps=1).model
            >>> print(model.score(trace, "retweet", "3", ["4", "5"], trace.end))
        """
        check_choice("process", process, self.processes)
        if decoys and process != "retweet":
            raise CoevolveError(f"Only retweets are set against decoys. Leave decoys out for {process}s.")
        plan = self.plan(with_ids(trace, user, source))
        pairs, shape = pairs_at(plan.trace, user, source, time)
        against = process == "retweet" and (self.shape.interactions if decoys is None else decoys)
        scores = self.scores(plan, "decoys" if against else process, pairs)
        able = on_device(can_happen(plan.trace, self.shape.risk(process), pairs), self.device)
        return scores.masked_fill(~able, -torch.inf).reshape(shape)

    def save(self, path: PathLike) -> None:
        """Write a safetensors file for `load_model`.

        Args:
            path: The file to write.

        Examples:
            >>> trace = ct.datasets.example().window(end="2024-01-08")
            >>> ct.fit(trace, "neural", max_steps=1).model.save("neural.safetensors")
        """
        store(path, STORED_KIND, self.state_dict(), {"shape": asdict(self.shape), "custom": self.is_custom})

    def log_likelihood(self, *_: Any, **__: Any) -> NoReturn:
        refuse_neural("give a likelihood")

    def intensity(self, *_: Any, **__: Any) -> NoReturn:
        refuse_neural("give intensities, only a score")

    # The rest serves the other layers of this package.

    def input_weights(self) -> list[Tensor]:
        """The matrices that have a column for each feature, but for those of a user's own module."""
        return [self.direct.weight, *([] if self.is_custom else [next(self.body.parameters())])]

    def plan(self, trace: Trace) -> Features:
        return self.shape.features(trace, self.device)

    def blocks(self, plan: Features, pairs: Queries) -> Iterator[Tensor]:
        pairs = pairs._replace(ordinal=plan.ordinal_in_history(pairs.ordinal))
        for start in range(0, len(pairs.user), PAIRS_AT_ONCE):
            yield plan.block(Queries(*(column[start : start + PAIRS_AT_ONCE] for column in pairs)))

    def scores(self, plan: Features, output: str, pairs: Queries) -> Tensor:
        parts = [self(block)[:, OUTPUTS.index(output)].double() for block in self.blocks(plan, pairs)]
        return torch.cat([on_device(np.empty(0), self.device), *parts])


def load_neural(path: Path, modules: Mapping[str, Any]) -> NeuralModel:
    tensors, description = restore(path, STORED_KIND)
    try:
        if description["custom"] and "module" not in modules:
            raise CoevolveError(f"{path} needs your own module: load_model(path, modules={{'module': ...}}).")
        body = modules["module"] if description["custom"] else None
        with torch.random.fork_rng([]):
            model = NeuralModel(Shape(**description["shape"]), len(tensors["centre"]), body)
        model.load_state_dict(tensors)
    except (KeyError, TypeError, RuntimeError) as error:
        refuse_mismatch(path, error)
    return model.eval()
