"""From a model to distributions of the coming counts: plainly, or calibrated on the trace's own past."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coevolve_torch.models.additive.model import Model
from coevolve_torch.questions.forecasting.calibration import Moments, Record, ceiling
from coevolve_torch.questions.forecasting.distributions import Distribution, Sampled
from coevolve_torch.questions.forecasting.levels import checked_periods, levels_at, until
from coevolve_torch.questions.forecasting.measures import Runs, joined, measures_of, observed_counts, tally_runs
from coevolve_torch.questions.forecasting.scenario import Scenario, scenario_cues
from coevolve_torch.simulation.simulator import Future, Simulator
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import in_threads
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.trace import Trace

_PERIODS, _RUNS_EACH = 16, 16
_RUNS_TOGETHER, _PERIODS_TOGETHER = 50, 4  # fixed, so that the number of threads changes no result


class Belief(NamedTuple):
    """One measure, unchanged and perhaps under a scenario, with the standard error of the difference of the means."""

    futures: list[Distribution]
    change_se: Array | None = None
    record: Record | None = None


class Outlook(NamedTuple):
    beliefs: dict[str, Belief]
    capped: int
    period: float = 0.0  # the length of the periods that calibrated it
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Forecaster:
    """`trace` is aligned with the model."""

    model: Model
    trace: Trace
    horizon: float
    runs: int
    scenario: Scenario | None = None
    max_events: int | None = None
    newcomers: int | Sequence[Any] | None = None
    seed: int = 0
    progress: Callable[[], Any] | None = None

    def __post_init__(self) -> None:
        check_number("runs", self.runs, whole=True)
        check_number("seed", self.seed, whole=True, zero=True)
        if self.max_events is not None:
            check_number("max_events", self.max_events, whole=True)
        if self.runs < 2:
            raise CoevolveError("A forecast needs at least 2 runs. Raise runs.")

    def plain(self) -> Outlook:
        def one(simulator: Simulator, run: int) -> Runs:
            return self._tally(self._watched([simulator.run([self.seed, run], self._limit())]))

        found = [joined(in_threads(partial(one, simulator), range(self.runs))) for simulator in self._simulators()]
        beliefs = {}
        for name in found[0].counts:
            beliefs[name] = Belief([Sampled(runs.counts[name]) for runs in found])
            if self.scenario is not None:  # the two share their seeds, so the runs are compared in pairs
                change = (found[1].counts[name] - found[0].counts[name]).astype(np.float64)
                spread = (change.power(2).sum(0) - change.sum(0) ** 2 / self.runs).clip(0) / (self.runs - 1)
                beliefs[name] = beliefs[name]._replace(change_se=np.sqrt(spread / self.runs))
        return Outlook(beliefs, sum(int(runs.capped.sum()) for runs in found))

    def calibrated(self) -> Outlook:
        """Run the model at its present levels, then correct it by how such runs did in the periods just past."""
        trace, simulators = self.trace, self._simulators()
        period, starts = checked_periods(trace, self.horizon, _PERIODS)
        *earlier, present = levels_at(self.model, self.model.plan(trace), np.append(starts, trace.bounds[1]), period)
        past = self._rehearse(starts, period, earlier)

        def some(simulator: Simulator, first: int) -> Runs:
            count = min(_RUNS_TOGETHER, self.runs - first)
            seed = [self.seed, 0, simulators.index(simulator), first]
            return self._tally(self._watched(simulator.runs(seed, count, self._limit(), present)))

        found = [joined(in_threads(partial(some, each), range(0, self.runs, _RUNS_TOGETHER))) for each in simulators]
        beliefs = {}
        for name in found[0].counts:
            truth = [observed_counts(trace, name, start, start + period) for start in starts]
            record = Record([moments[name] for moments in past], truth, self.horizon / (period or self.horizon))
            corrected = record.corrected([Moments.of(runs.counts[name]) for runs in found], name == "leaves")
            error = np.sqrt(np.sum([chance for _, chance in corrected], axis=0) / self.runs)
            beliefs[name] = Belief([future for future, _ in corrected], error, record)
        capped = sum(int((runs.capped & (runs.events < ceiling(runs.events))).sum()) for runs in found)
        return Outlook(beliefs, capped, period, self._limits_of_past(period, len(starts)))

    def _rehearse(self, starts: Array, period: float, levels: list[Array]) -> list[dict[str, Moments]]:
        """Each past period, simulated from what was known at its start."""
        busiest = np.diff(np.searchsorted(self.trace.time, [starts, starts + period]), axis=0).max(initial=0)

        def one(at: int) -> dict[str, Moments]:
            simulator = Simulator(self.model, until(self.trace, starts[at]), period, self.newcomers)
            runs = self._tally(simulator.runs([self.seed, 1, at], _RUNS_EACH, int(5 * busiest) + 1000, levels[at]))
            return {name: Moments.of(counts) for name, counts in runs.counts.items()}

        batches = np.array_split(np.arange(len(starts)), len(starts) // _PERIODS_TOGETHER + 1)
        return [moments for batch in batches if len(batch) for moments in in_threads(one, batch.tolist())]

    def _limits_of_past(self, period: float, count: int) -> tuple[str, ...]:
        if not count:
            return ("The trace has no past to calibrate on, so the intervals reflect chance under the model alone.",)
        if period < self.horizon * 0.999:
            return (
                f"The horizon is long for this trace: the forecast could be tried only on periods of "
                f"{duration_text(self.trace, period)}. Its intervals are widened for that, and its mean may drift.",
            )
        return ()

    def _simulators(self) -> list[Simulator]:
        build = partial(Simulator, self.model, self.trace, self.horizon, self.newcomers)
        if self.scenario is None:
            return [build()]
        return [build(), build(*scenario_cues(self.scenario, self.trace, self.horizon))]

    def _limit(self) -> int:
        pace = (len(self.trace) - self.trace.history) / self.trace.observed if self.trace.observed else 0
        return self.max_events or int(np.clip(20 * pace * self.horizon, 200_000, 20_000_000))

    def _tally(self, futures: Iterable[Future]) -> Runs:
        return tally_runs(futures, measures_of(self.model.processes), len(self.trace.ids))

    def _watched(self, futures: Iterable[Future]) -> Iterator[Future]:
        for future in futures:
            yield future
            if self.progress is not None:
                self.progress()
