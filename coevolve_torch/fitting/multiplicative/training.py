"""The neural model as the gradient loop's objective: minibatches, and an average of its weights over steps."""

import copy
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.fitting.gradient.loop import Course, Objective, State, packed, seeded, take_steps
from coevolve_torch.fitting.multiplicative.examples import WIDTH, Examples, draw_examples, losses
from coevolve_torch.fitting.settings import Settings, Step
from coevolve_torch.fitting.shards.workers import naming_lost_workers, total, world
from coevolve_torch.models.multiplicative.features import Features
from coevolve_torch.models.multiplicative.ranker import Ranker
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.messages import Setting
from coevolve_torch.support.placement import ALONE
from coevolve_torch.support.tensor_files import named, within

Events = dict[str, Array]  # rows of the history, by process
_BATCH = 128  # events
_FEWEST_STEPS = 25  # of an epoch, so that a short log is learned too
_LEARNING_RATE = 0.1  # of the setting, whose default suits parameters near 1
_WEIGHT_DECAY = 0.2
_EPSILON = 1e-5  # Adam's usual one turns the rounding in a gradient of 0 into full steps, which differ by device
_AVERAGED_STEPS = 300  # the average's memory, once it is under way
_EARLY_STEPS = 10  # until then it forgets within this share of the steps so far
_HELD_EVENTS = 80_000  # whose features take about a gigabyte
_BYTES_PER_FEATURE = 3  # two, and half as much again for the validation's
_DRAWS = 3  # sets of rivals for each event, where there is room
_VALIDATION_EVENTS = 8000
_VALIDATION_BATCH = 512
_STANDARDISING_EVENTS = 2000
_LEAST_SPREAD = 0.1  # so that a rare feature is not blown up
_EVENT_BUDGET = 450_000  # over all epochs, by default
_EPOCHS = (8, 30)  # the fewest and the most that this may come to
_PATIENCE = 2
# The group lasso's pull is _PULL × events^_PULL_POWER learning rates a step, and at most _MOST_PULL of them.
_PULL = 40
_PULL_POWER = -0.75
_MOST_PULL = 0.5
_GENTLER = 3  # the last pass has so many times lower a learning rate, and room for as many times fewer events


def count(events: Events) -> int:
    return sum(map(len, events.values()))


def standardise(model: Ranker, features: Features, events: Events) -> None:
    """Centre and scale the model's inputs, by a sample of the commonest process's examples."""
    process = max(events, key=lambda name: len(events[name]))
    random = np.random.default_rng(0)
    sample = random.permutation(events[process])[:_STANDARDISING_EVENTS]
    rows = draw_examples(features, model.shape.risk(process), sample, random).features.flatten(0, 1).float()
    model.centre.copy_(rows.mean(0))
    model.scale.copy_(1 / (rows.std(0) + _LEAST_SPREAD))


class Training(Objective):
    """A round is an epoch: a pass over the events, or over a fresh sample if there are too many to hold their features.

    The result is `averaged`. Each worker takes its share of the events, and DistributedDataParallel averages the
    gradients.
    """

    stage = "neural.descent"
    patience = _PATIENCE
    measures_start = False

    def __init__(
        self,
        model: Ranker,
        features: Features,
        events: Events,
        validation: Events,
        settings: Settings,
        memory: float | None,
    ) -> None:
        self.model = model
        self.features = features
        self.events = events
        self.validation = validation
        self.settings = settings
        self.averaged = copy.deepcopy(model).eval()
        self.world = world()
        self.parallel: nn.Module = model
        if self.world.size > 1:
            cards = [model.device] if model.device.type == "cuda" else None
            self.parallel = nn.parallel.DistributedDataParallel(model, cards)
        self.optimiser = torch.optim.AdamW(
            [parameter for parameter in model.parameters() if parameter.requires_grad],
            settings.learning_rate * _LEARNING_RATE,
            eps=_EPSILON,
            weight_decay=_WEIGHT_DECAY,
            fused=model.device.type in ("cpu", "cuda"),
        )

        bytes_each = _BYTES_PER_FEATURE * WIDTH * len(features.names)
        room = math.inf if memory is None else self.world.size * memory / bytes_each
        self.batch = settings.batch_size or _BATCH
        self.held = int(max(self.batch, min(_HELD_EVENTS, room)))
        self.epoch_size = min(count(events), self.held)
        affordable = int(np.clip(_EVENT_BUDGET // self.epoch_size, *_EPOCHS))
        self.last_epoch = settings.max_steps or (affordable if count(validation) else _EPOCHS[0])
        checked = min(count(validation), _VALIDATION_EVENTS, self.held // 2)
        self.checks = self._draw(validation, checked, 0, whole=True)
        self.examples: dict[str, Examples] = {}
        self._is_last_pass = False

        self.epochs = 0
        self.averaged_steps = 0
        self.validation_score = math.nan

    def weights(self) -> State:
        return named("model", self.model.state_dict()) | named("averaged", self.averaged.state_dict())

    def steps(self, round: int) -> Iterator[None]:
        if not self._is_last_pass:
            self.epochs = round
            self._refresh_examples(round)
        examples = self.examples
        steps = max(_FEWEST_STEPS, self.epoch_size // self.batch)
        held = sum(len(part.features) for part in examples.values())
        batch = min(held, max(1, self.batch // self.world.size))
        sums = torch.zeros(len(examples), 2, device=self.model.device)
        self.model.train()
        with seeded(self.model.device, self.settings.seed, round, self.world.worker) as random:
            rows = {}
            for process, part in examples.items():
                each = math.ceil(batch * len(part.features) / held)
                order = np.resize(random.permutation(len(part.features)), (steps, each))
                rows[process] = on_device(order, self.model.device)
            for step in range(steps):
                chosen = {process: part.take(rows[process][step]) for process, part in examples.items()}
                found = self._losses(self.parallel, chosen)
                with naming_lost_workers():
                    (found.sum() / batch).backward()
                yield
                self._shrink()
                self._average()
                sums += found.detach()
        self._report("weights", round, list(examples), sums, [order.numel() for order in rows.values()])

    @torch.no_grad()
    def measure(self, course: Course) -> float:
        if not self.checks:
            return course.round  # with nothing to judge by, the latest weights are the best
        sums = []
        for process, part in self.checks.items():
            starts = range(0, len(part.features), _VALIDATION_BATCH)
            batches = (part.take(slice(start, start + _VALIDATION_BATCH)) for start in starts)
            sums.append(torch.as_tensor(sum(self._losses(self.averaged, {process: batch}) for batch in batches)))
        counts = [len(part.features) for part in self.checks.values()]
        choices, decoys = self._report("validation", course.round, list(self.checks), torch.cat(sums), counts)
        score = -(choices + decoys)
        if score > course.best_score:
            self.validation_score = -choices
        return score

    def is_out_of_steps(self, course: Course) -> bool:
        return course.round >= self.last_epoch

    def take_in_validation(self) -> None:
        """A gentle pass from the best weights over the held-out events, which are the latest, and as many others."""
        self.model.load_state_dict(self.averaged.state_dict())
        random = np.random.default_rng(self.settings.seed)
        mixed = {}
        for process, event in self.events.items():
            late = self.validation.get(process, event[:0])
            mixed[process] = np.append(late, random.permutation(event)[: len(late) + 1])
        self.optimiser.param_groups[0]["lr"] /= _GENTLER
        self.averaged_steps = 0
        self.epoch_size = min(2 * count(mixed), self.held // _GENTLER)
        self.examples.clear()
        self.examples = self._draw(mixed, self.epoch_size, self.epochs + 1)
        self._is_last_pass = True
        take_steps(self, self.epochs + 1)

    def _refresh_examples(self, epoch: int) -> None:
        are_all_held = count(self.events) <= self.held
        if not (are_all_held and self.examples):
            self.examples.clear()  # before the next ones take their memory
            size = self.epoch_size * min(_DRAWS, self.held // self.epoch_size)
            self.examples = self._draw(self.events, size, 1 if are_all_held else epoch)

    def _draw(self, events: Events, size: int, number: int, whole: bool = False) -> dict[str, Examples]:
        """Examples of `size` events: this worker's share, or the `whole`. An event has new rivals each time."""
        worker, workers = ALONE if whole else self.world
        order = np.random.default_rng([self.settings.seed, number, 0])
        random = np.random.default_rng([self.settings.seed, number, 1 + worker])
        examples = {}
        for process, event in events.items():
            wanted = max(workers, round(size * len(event) / count(events)))
            own = np.resize(order.permutation(event), wanted)[worker::workers]
            examples[process] = draw_examples(self.features, self.model.shape.risk(process), own, random)
        return examples

    def _losses(self, model: nn.Module, batch: dict[str, Examples]) -> Tensor:
        """Shape (processes, 2). One forward pass serves all, as DistributedDataParallel wants."""
        features = torch.cat([part.features for part in batch.values()])
        outputs = model(features.flatten(0, 1)).unflatten(0, (-1, WIDTH))
        by_process = outputs.split([len(part.features) for part in batch.values()])
        return torch.stack(
            [losses(own, batch[process], process) for process, own in zip(batch, by_process, strict=True)]
        )

    @torch.no_grad()
    def _shrink(self) -> None:
        """A proximal step of the group lasso, so that a short log uses only the features that it can support."""
        pull = min(_MOST_PULL, _PULL * count(self.events) ** _PULL_POWER) * self.optimiser.param_groups[0]["lr"]
        for weights in self.model.input_weights():
            sizes = weights.norm(dim=0).clamp(min=1e-9)
            weights.mul_((1 - pull * math.sqrt(len(weights)) / sizes).clamp(min=0))

    @torch.no_grad()
    def _average(self) -> None:
        self.averaged_steps += 1
        newest = max(_EARLY_STEPS / (self.averaged_steps + _EARLY_STEPS), 1 / _AVERAGED_STEPS)
        for mean, now in zip(self.averaged.parameters(), self.model.parameters(), strict=True):
            mean.lerp_(now, newest)
        for kept, buffer in zip(self.averaged.body.buffers(), self.model.body.buffers(), strict=True):
            kept.copy_(buffer)

    def _report(self, stage: str, epoch: int, processes: list[str], sums: Tensor, counts: list[int]) -> list[float]:
        """Report each process's log chance per event, over all workers. Returns both losses per event."""
        sizes = on_device(np.array(counts, np.float32), sums.device)[:, None]
        table = on_host(total(torch.cat([sums, sizes], 1))).astype(np.float64)
        if not np.isfinite(table).all():
            raise CoevolveError(
                "The neural model's loss is not finite. Lower ",
                Setting("solver.learning_rate"),
                ", and check your module.",
            )
        for process, (choices, _, events) in zip(processes, table.tolist(), strict=True):
            self.settings.report(Step(process, stage, epoch, -choices / events, None))
        return (table[:, :2].sum(0) / table[:, 2].sum()).tolist()

    @property
    def numbers(self) -> list[float]:
        return [self.epochs, self.averaged_steps, self.validation_score]

    @numbers.setter
    def numbers(self, values: list[float]) -> None:
        epochs, averaged_steps, self.validation_score = values
        self.epochs = int(epochs)
        self.averaged_steps = int(averaged_steps)

    def earlier_state(self, checkpoint: Checkpoint) -> State:
        """It had the groups "model", "averaged", "best" and "adam 0" and on."""
        old = checkpoint.get("neural", "cpu")
        if not old:
            return {}
        epoch, best_epoch, steps, best_loss, score = old["progress/all"].tolist()
        state = packed(Course(epoch, best_epoch, -best_loss, is_measured=True), [epoch, steps, score])
        for part in ("model", "averaged"):
            state |= named(f"now/{part}", within(old, part)) | named(f"best/{part}", within(old, "best"))
        for number in range(len(self.optimiser.param_groups[0]["params"])):
            state |= named(f"moments/{number}", within(old, f"adam {number}"))
        return state
