"""The neural model: a small network that scores a pair from its features, and knows no user by name."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from coevolve_torch.models.asking import pairs_at
from coevolve_torch.models.interface import EventModel
from coevolve_torch.models.multiplicative.encoding import Encoding
from coevolve_torch.models.multiplicative.features import CONTEXT, GROUPS, Features
from coevolve_torch.models.scores import ListedScores, Listing
from coevolve_torch.signals.history import History
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.risk import MESSAGE
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.indexing import count_by, take
from coevolve_torch.support.segments import gather, segment_sum
from coevolve_torch.support.tensor_files import refuse_mismatch, restore, store
from coevolve_torch.trace.kinds import PAIR_KINDS
from coevolve_torch.trace.trace import Trace

Body = nn.Module | Callable[[int], nn.Module]  # a module, or what makes one for so many inputs
OUTPUTS = (*PAIR_KINDS, "decoys")
PAIRS_AT_ONCE = 1 << 14
STORED_KIND = "neural model"
_WIDTHS = (128, 64)  # of the hidden layers
_DIGITS = 5  # scores are rounded, so that equal features tie whichever lane of a matrix product they took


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

    def features(self, history: History) -> Features:
        return Features(history, self.duration, self.day, self.encoding)

    def risk(self, process: str) -> str:
        """The process by whose rule a pair is at risk."""
        return MESSAGE if process == "retweet" and self.interactions and not self.two_mode else process


class NeuralModel(EventModel):
    """Get one from `fit(trace, "neural")` or `load_model`. It ranks pairs, and has no rates of its own."""

    abilities = frozenset()
    stops_early = True
    centre: Tensor
    scale: Tensor

    def __init__(self, shape: Shape, inputs: int, module: Body | None = None) -> None:
        super().__init__("neural", unit=Fraction(shape.time_unit), duration=shape.duration)
        self.shape = shape
        self.two_mode = shape.two_mode
        self.is_custom = module is not None
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("scale", torch.ones(inputs))
        if module is None:
            first, second = _WIDTHS
            module = nn.Sequential(nn.Linear(inputs, first), nn.SiLU(), nn.Linear(first, second), nn.SiLU())
        try:
            body = copy.deepcopy(module) if isinstance(module, nn.Module) else module(inputs)
            self.body = body.cpu().float()
            _, width = self.body.eval()(torch.zeros(2, inputs)).shape
        except (RuntimeError, TypeError, ValueError, AttributeError) as error:
            raise CoevolveError(
                f"module must turn a tensor of (pairs, {inputs}) into one of (pairs, any width), and does not: "
                f"{error}. Start it with nn.LazyLinear, or pass a function of the number of inputs."
            ) from None
        self.head = nn.Linear(width, len(OUTPUTS))
        self.direct = nn.Linear(inputs, len(OUTPUTS), bias=False)
        nn.init.zeros_(self.direct.weight)

    @property
    def processes(self) -> list[str]:
        return list(self.shape.processes)

    def forward(self, features: Tensor) -> Tensor:
        """From (pairs, features) to (pairs, outputs)."""
        standard = ((features - self.centre) * self.scale).to(self.direct.weight.dtype)
        return self.head(self.body(standard)) + self.direct(standard)

    @torch.no_grad()
    def score(
        self, trace: Trace | Plan, process: str, user: Any, source: Any, time: Any, *, decoys: bool | None = None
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
        plan = self.planned_for(trace, user, source)
        pairs, shape = pairs_at(plan, user, source, time)
        against_decoys = process == "retweet" and (self.shape.interactions if decoys is None else decoys)
        scores = self._output(plan, "decoys" if against_decoys else process, pairs)
        able = plan.history.at_risk(self.shape.risk(process), pairs)
        return scores.masked_fill(~able, -torch.inf).reshape(shape)

    def save(self, path: PathLike) -> None:
        """Write a safetensors file for `load_model`.

        Args:
            path: The file to write.

        Examples:
            >>> trace = ct.datasets.example().window(end="2024-01-08")
            >>> ct.fit(trace, "neural", max_steps=1).model.save("neural.safetensors")
        """
        fitted_until = None if self.fitted_until is None else str(self.fitted_until)
        description = {"shape": asdict(self.shape), "custom": self.is_custom, "fitted_until": fitted_until}
        store(path, STORED_KIND, self.state_dict(), description)

    def input_weights(self) -> list[Tensor]:
        """The matrices that have a column for each feature, but for those of a user's own module."""
        return [self.direct.weight] if self.is_custom else [self.direct.weight, next(self.body.parameters())]

    # The interface.

    def log_rates(self, plan: Plan, process: str, pairs: Queries) -> Tensor:
        """Up to a function of time."""
        return self._output(plan, process, pairs)

    def link_scores(self, plan: Plan, pairs: Queries) -> Tensor:
        return self._output(plan, "decoys", pairs)

    def listed_scores(self, plan: Plan, process: str, listing: Listing, horizon: float | None) -> ListedScores:
        features = list(self._blocks(plan, listing.pairs))
        scores = self._of_blocks(features, process).round(decimals=_DIGITS).exp()
        return listing.scored(scores, partial(self._reasons, plan, process, features, listing))

    def words_for(self, part: str) -> str:
        columns = {f"column {column['name']}": f"the users' {column['name']}" for column in self.shape.encoding}
        return (GROUPS | columns)[part]

    def _reasons(self, plan: Plan, process: str, blocks: list[Tensor], listing: Listing, entries: Tensor) -> list[str]:
        """For each entry, the group of features whose replacement by the candidates' mean lowers its score most."""
        if not len(entries):
            return []
        names = self._features(plan).names
        groups = [name for name in dict.fromkeys(names) if name != CONTEXT]
        masks = on_device(np.array(groups)[:, None, None] == np.array(names), self.device)
        features = torch.cat(blocks)
        questions = listing.questions.stop - listing.questions.start
        means = segment_sum(features, listing.question, questions) / count_by(listing.question, questions)[:, None]
        usual = gather(means, take(listing.question, entries))
        own = gather(features, entries)
        without = [self._of_blocks([torch.where(mask, usual, own)], process) for mask in masks]
        return [groups[group] for group in torch.stack(without).argmin(0).tolist()]

    def _features(self, plan: Plan) -> Features:
        return plan.once(("features", repr(self.shape)), lambda: self.shape.features(plan.history))

    def _blocks(self, plan: Plan, pairs: Queries) -> Iterator[Tensor]:
        features = self._features(plan)
        pairs = features.in_history(pairs)
        for start in range(0, len(pairs.user), PAIRS_AT_ONCE):
            yield features.block(pairs.take(slice(start, start + PAIRS_AT_ONCE)))

    def _of_blocks(self, blocks: Iterable[Tensor], output: str) -> Tensor:
        parts = [self(block)[:, OUTPUTS.index(output)].double() for block in blocks]
        return torch.cat([self.centre[:0].double(), *parts])

    def _output(self, plan: Plan, output: str, pairs: Queries) -> Tensor:
        return self._of_blocks(self._blocks(plan, pairs), output)


def load_neural(path: Path, modules: Mapping[str, Any]) -> NeuralModel:
    tensors, description = restore(path, STORED_KIND)
    try:
        if description["custom"] and "module" not in modules:
            raise CoevolveError(f"{path} needs your own module: load_model(path, modules={{'module': ...}}).")
        body = modules["module"] if description["custom"] else None
        with torch.random.fork_rng([]):
            model = NeuralModel(Shape(**description["shape"]), len(tensors["centre"]), body)
        model.load_state_dict(tensors)
        model.fitted = True
        if description.get("fitted_until") is not None:
            model.fitted_until = Fraction(description["fitted_until"])
    except (KeyError, TypeError, RuntimeError) as error:
        refuse_mismatch(path, error)
    return model.eval()
