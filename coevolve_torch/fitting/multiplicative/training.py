"""Training the neural model: minibatches, an average of its weights over steps, and early stopping."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.multiplicative.examples import WIDTH, Examples, draw_examples, losses
from coevolve_torch.fitting.settings import Settings, Step
from coevolve_torch.fitting.shards.workers import naming_lost_workers, total, world
from coevolve_torch.models.multiplicative.features import Features
from coevolve_torch.models.multiplicative.neural import NeuralModel
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.errors import CoevolveError

Events = dict[str, Array]  # rows of the history, by process
_BATCH, _FEWEST_STEPS, _AVERAGED_STEPS, _WEIGHT_DECAY = 128, 25, 300, 0.2
_EPSILON = 1e-5  # Adam's usual one turns the rounding in a gradient of 0 into full steps, which differ by device
_HELD_EVENTS, _DRAWS, _VALIDATION_EVENTS = 80_000, 3, 8000
_EVENT_BUDGET, _EPOCHS, _PATIENCE = 450_000, (8, 30), 2


@contextmanager
def seeded(device: torch.device, *seeds: int) -> Iterator[np.random.Generator]:
    """The user's own random state is left as it was."""
    random = np.random.default_rng(seeds)
    with torch.random.fork_rng([device] if device.type == "cuda" else [], device_type="cuda"):
        seed = int(random.integers(1 << 62))
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield random


def _count(events: Events) -> int:
    return sum(map(len, events.values()))


class Training:
    """An epoch is a pass over the events, or over a fresh sample if there are too many to hold their features.

    Epochs are seeded by their number, so a resumed training ends as an unbroken one. Each rank takes its share of
    the events, and DistributedDataParallel averages the gradients.
    """

    def __init__(
        self,
        model: NeuralModel,
        plan: Features,
        events: Events,
        settings: Settings,
        memory: float | None,
        warm: bool = False,
    ) -> None:
        self.model, self.plan, self.events, self.settings = model, plan, events, settings
        self.rank, self.ranks = world()
        room = math.inf if memory is None else self.ranks * memory / (3 * WIDTH * len(plan.names))
        self.held = int(max(_BATCH, min(_HELD_EVENTS, room)))
        if not warm:
            self._standardise()
        self.averaged, self.best = copy.deepcopy(model).eval(), copy.deepcopy(model).eval()
        self.epoch, self.best_epoch, self.best_loss, self.steps, self.score = 0, 0, math.inf, 0, math.nan
        self.shared: nn.Module = model
        if self.ranks > 1:
            self.shared = nn.parallel.DistributedDataParallel(
                model, [model.device] if model.device.type == "cuda" else None
            )
        self.learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
        fused = model.device.type in ("cpu", "cuda")
        self.optimiser = torch.optim.AdamW(
            self.learned, settings.learning_rate / 10, eps=_EPSILON, weight_decay=_WEIGHT_DECAY, fused=fused
        )

    def run(self, validation: Events, store: Checkpoint) -> str:
        """Leaves the weights of the best epoch in `best`, and returns why it stopped."""
        self._restore(store.get("neural", "cpu"))
        size, examples = min(_count(self.events), self.held), dict[str, Examples]()
        most = self.settings.max_steps or int(np.clip(_EVENT_BUDGET // size, *_EPOCHS))
        most = most if _count(validation) or self.settings.max_steps else _EPOCHS[0]
        checks = self._draw(validation, min(_count(validation), _VALIDATION_EVENTS, self.held // 2), 0, whole=True)
        while self.epoch < most and self.epoch - self.best_epoch < _PATIENCE:
            self.epoch += 1
            if _count(self.events) > self.held or not examples:
                examples.clear()
                draw = self.epoch if _count(self.events) > self.held else 1
                examples |= self._draw(self.events, size * min(_DRAWS, self.held // size), draw)
            self._report("weights", self._pass(examples, size))
            loss = self._validate(checks) if checks else -self.epoch
            if loss < self.best_loss:
                self.best_epoch, self.best_loss = self.epoch, loss
                self.best.load_state_dict(self.averaged.state_dict())
            store.put("neural", self._state())
        return "validation" if self.epoch - self.best_epoch >= _PATIENCE else "max_steps"

    def take_in(self, validation: Events) -> None:
        """A gentle pass from the best weights over the held-out events, which are the latest, and as many others."""
        for model in (self.model, self.averaged):
            model.load_state_dict(self.best.state_dict())
        random, mixed = np.random.default_rng(self.settings.seed), {}
        for process, event in self.events.items():
            late = validation.get(process, event[:0])
            mixed[process] = np.append(late, random.permutation(event)[: len(late) + 1])
        self.optimiser.param_groups[0]["lr"] /= 3
        self.epoch, self.steps, size = self.epoch + 1, 0, min(2 * _count(mixed), self.held // 3)
        self._report("weights", self._pass(self._draw(mixed, size, self.epoch), size))
        self.best.load_state_dict(self.averaged.state_dict())

    def _draw(self, events: Events, size: int, number: int, whole: bool = False) -> dict[str, Examples]:
        """Examples of `size` events: this rank's share, or the `whole`. An event that comes again has other rivals."""
        rank, ranks = (0, 1) if whole else (self.rank, self.ranks)
        order, random = (np.random.default_rng([self.settings.seed, number, one]) for one in (0, 1 + rank))
        examples = {}
        for process, event in events.items():
            wanted = max(ranks, round(size * len(event) / _count(events)))
            mine = np.resize(order.permutation(event), wanted)[rank::ranks]
            examples[process] = draw_examples(self.plan, self.model.shape.risk(process), mine, random)
        return examples

    def _standardise(self) -> None:
        process, random = max(self.events, key=lambda one: len(self.events[one])), np.random.default_rng(0)
        event = random.permutation(self.events[process])[:2000]
        rows = draw_examples(self.plan, self.model.shape.risk(process), event, random).features.flatten(0, 1).float()
        self.model.centre.copy_(rows.mean(0))
        self.model.scale.copy_(1 / (rows.std(0) + 0.1))

    def _losses(self, model: nn.Module, batch: dict[str, Examples]) -> Tensor:
        """Shape (processes, 2). One forward pass serves all, as DistributedDataParallel wants."""
        outputs = model(torch.cat([part.features for part in batch.values()]).flatten(0, 1)).unflatten(0, (-1, WIDTH))
        parts = outputs.split([len(part.features) for part in batch.values()])
        return torch.stack(
            [losses(one, part, process) for one, (process, part) in zip(parts, batch.items(), strict=True)]
        )

    def _pass(self, examples: dict[str, Examples], size: int) -> dict[str, float]:
        """Returns each process's log chance of its choices, per event."""
        device, steps = self.model.device, max(_FEWEST_STEPS, size // _BATCH)
        held = sum(len(part.features) for part in examples.values())
        batch = min(held, max(1, _BATCH // self.ranks))
        sums = torch.zeros(len(examples), 2, device=device)
        self.model.train()
        with seeded(device, self.settings.seed, self.epoch, self.rank) as random:
            rows = {}
            for process, part in examples.items():
                each = math.ceil(batch * len(part.features) / held)
                order = np.resize(random.permutation(len(part.features)), (steps, each))
                rows[process] = on_device(order, device)
            for step in range(steps):
                found = self._losses(self.shared, {p: part.take(rows[p][step]) for p, part in examples.items()})
                self.optimiser.zero_grad()
                with naming_lost_workers():
                    (found.sum() / batch).backward()
                self.optimiser.step()
                self._shrink()
                self._average()
                sums += found.detach()
        counts = [part.numel() for part in rows.values()]
        return self._means(list(examples), sums, counts)[0]

    @torch.no_grad()
    def _shrink(self) -> None:
        """A proximal step of the group lasso, so that a short log uses only the features that it can support."""
        pull = min(0.5, 40 * _count(self.events) ** -0.75) * self.optimiser.param_groups[0]["lr"]
        for weights in self.model.input_weights():
            weights.mul_((1 - pull * math.sqrt(len(weights)) / weights.norm(dim=0).clamp(min=1e-9)).clamp(min=0))

    @torch.no_grad()
    def _average(self) -> None:
        self.steps += 1
        for mean, now in zip(self.averaged.parameters(), self.model.parameters(), strict=True):
            mean.lerp_(now, max(10 / (self.steps + 10), 1 / _AVERAGED_STEPS))
        for kept, buffer in zip(self.averaged.body.buffers(), self.model.body.buffers(), strict=True):
            kept.copy_(buffer)

    @torch.no_grad()
    def _validate(self, checks: dict[str, Examples]) -> float:
        sums = [
            sum(
                self._losses(self.averaged, {process: part.take(slice(start, start + 512))})
                for start in range(0, len(part.features), 512)
            )
            for process, part in checks.items()
        ]
        counts = [len(part.features) for part in checks.values()]
        means, (chosen, decoys) = self._means(list(checks), torch.cat([torch.as_tensor(one) for one in sums]), counts)
        self._report("validation", means)
        if chosen + decoys < self.best_loss:
            self.score = -chosen
        return chosen + decoys

    def _means(self, processes: list[str], sums: Tensor, counts: list[int]) -> tuple[dict[str, float], list[float]]:
        """Over all ranks: each process's log chance per event, and both losses per event."""
        sizes = on_device(np.array(counts, np.float32), sums.device)[:, None]
        table = total(torch.cat([sums, sizes], 1)).cpu().double().numpy()
        if not np.isfinite(table).all():
            raise CoevolveError("The neural model's loss is not finite. Lower learning_rate, and check your module.")
        means = dict(zip(processes, (-table[:, 0] / table[:, 2]).tolist(), strict=True))
        return means, (table[:, :2].sum(0) / table[:, 2].sum()).tolist()

    def _report(self, stage: str, means: dict[str, float]) -> None:
        for process, mean in means.items():
            self.settings.report(Step(process, stage, self.epoch, mean, None))

    def _state(self) -> dict[str, Tensor]:
        parts = {name: getattr(self, name).state_dict() for name in ("model", "averaged", "best")}
        parts |= {f"adam {number}": state for number, state in self.optimiser.state_dict()["state"].items()}
        state = {f"{part}/{name}": value.clone() for part, found in parts.items() for name, value in found.items()}
        progress = [self.epoch, self.best_epoch, self.steps, self.best_loss, self.score]
        return state | {"progress/all": torch.tensor(progress, dtype=torch.float64)}

    def _restore(self, state: dict[str, Tensor]) -> None:
        parts: dict[str, dict[str, Tensor]] = {}
        for key, value in state.items():
            parts.setdefault(key.partition("/")[0], {})[key.partition("/")[2]] = value.clone()
        if not parts:
            return
        for name in ("model", "averaged", "best"):
            getattr(self, name).load_state_dict(parts[name])
        moments = {int(name[5:]): part for name, part in parts.items() if name.startswith("adam ")}
        self.optimiser.load_state_dict(self.optimiser.state_dict() | {"state": moments})
        *counts, self.best_loss, self.score = parts["progress"]["all"].tolist()
        self.epoch, self.best_epoch, self.steps = map(int, counts)
