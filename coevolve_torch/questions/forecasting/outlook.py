"""From a model to distributions of the coming counts: plainly, or calibrated on the trace's own past."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from coevolve_torch.models.interface import TERMS, EventModel
from coevolve_torch.questions.forecasting.calibration import Moments, Record, ceiling
from coevolve_torch.questions.forecasting.distributions import Distribution, Sampled
from coevolve_torch.questions.forecasting.levels import Periods, checked_periods, levels_at, until
from coevolve_torch.questions.forecasting.measures import Runs, measures_of, observed_counts
from coevolve_torch.questions.forecasting.scenario import Scenario, scenario_cues
from coevolve_torch.simulation.choosing import AnySimulator, simulator_for
from coevolve_torch.simulation.simulator import Future
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import in_threads
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.trace import Trace

_REHEARSED_PERIODS = 16  # more give a steadier correction, and each costs a simulator of its own
_RUNS_PER_REHEARSAL = 16  # few will do, as their noise averages out over the periods
_FEWER_REHEARSALS = (8, 4)  # periods, and runs of each, for a model with modules, whose runs cost far more
_RUNS_TOGETHER = 50  # that share a replay of the past; fixed, so that the number of threads changes no result
_PERIODS_TOGETHER = 4  # bounds how many simulators are in memory at once

# A run stops at a number of events that only an explosion should reach.
_LIMIT_OVER_PACE = 20  # times what the trace's own pace would give
_LEAST_LIMIT = 200_000  # a short trace says little about the pace, and so many events are cheap
_MODULES_OVER_PACE = 4  # or over the latest period's: a module's events are too dear to follow an explosion far
_GREATEST_LIMIT = 20_000_000  # bounds a run's memory
_REHEARSAL_LIMIT_OVER_BUSIEST = 5  # can be lower, as a run past the ceiling is scaled down anyway
_REHEARSAL_LIMIT_MARGIN = 1000  # for a past with next to no events

# Random numbers are keyed by their purpose, so that the future shares none with a rehearsal.
_FUTURE = 0
_REHEARSAL = 1


class Belief(NamedTuple):
    """One measure, unchanged and perhaps under a scenario, with the standard error of the difference of the means."""

    futures: list[Distribution]
    change_se: Array | None = None
    record: Record | None = None


class Outlook(NamedTuple):
    """A belief for each measure, and how many runs stopped too early to be trusted."""

    beliefs: dict[str, Belief]
    capped: int
    period: float = 0.0  # the length of the periods that calibrated it
    notes: tuple[str, ...] = ()


def check_runs(runs: int, seed: int, max_events: int | None = None) -> None:
    check_number("runs", runs, whole=True)
    check_number("seed", seed, whole=True, zero=True)
    if max_events is not None:
        check_number("max_events", max_events, whole=True)
    if runs < 2:
        raise CoevolveError("A forecast needs at least 2 runs. Raise runs.")


def usual_limit(model: EventModel, trace: Trace, horizon: float) -> int:
    """The events at which a run stops, unless the user says."""
    pace = (len(trace) - trace.history) / trace.observed if trace.observed else 0
    if not model.can(TERMS):
        latest = len(trace) - int(np.searchsorted(trace.time, trace.bounds[1] - horizon))
        return int(_MODULES_OVER_PACE * max(pace * horizon, latest)) + _REHEARSAL_LIMIT_MARGIN
    return int(np.clip(_LIMIT_OVER_PACE * pace * horizon, _LEAST_LIMIT, _GREATEST_LIMIT))


@dataclass(frozen=True)
class Forecaster:
    """`trace` is aligned with the model. `progress` advances with each run of the future."""

    model: EventModel
    trace: Trace
    horizon: float
    runs: int
    scenario: Scenario | None = None
    max_events: int | None = None
    newcomers: int | Sequence[Any] | None = None
    seed: int = 0
    progress: Progress | None = None

    def outlook(self, calibrated: bool) -> Outlook:
        return self._calibrated() if calibrated else self._plain()

    def _plain(self) -> Outlook:
        def one_run(simulator: AnySimulator, run: int) -> Runs:
            return self._tally([simulator.run([self.seed, run], self._limit())], self.progress)

        futures = [Runs.stacked(in_threads(partial(one_run, each), range(self.runs))) for each in self._simulators()]
        beliefs = {}
        for measure in futures[0].counts:
            counts = [runs.counts[measure] for runs in futures]
            change_se = None if self.scenario is None else _paired_error(*counts)
            beliefs[measure] = Belief([Sampled(each) for each in counts], change_se)
        return Outlook(beliefs, sum(int(runs.capped.sum()) for runs in futures))

    def _calibrated(self) -> Outlook:
        """Run the model at its present levels, then correct it by how such runs did in the periods just past."""
        trace = self.trace
        simulators = self._simulators()
        periods = checked_periods(trace, self.horizon, self._rehearsals()[0])
        times = np.append(periods.starts, trace.bounds[1])
        levels = levels_at(self.model, self.model.plan(trace), times, periods.length)
        rehearsals = self._rehearse(periods, levels[:-1])
        futures = [self._run_at_levels(simulator, number, levels[-1]) for number, simulator in enumerate(simulators)]

        stretch = self.horizon / (periods.length or self.horizon)
        beliefs = {}
        for measure in futures[0].counts:
            truth = [observed_counts(trace, measure, start, start + periods.length) for start in periods.starts]
            record = Record([rehearsal[measure] for rehearsal in rehearsals], truth, stretch)
            simulated = [Moments.of(runs.counts[measure]) for runs in futures]
            corrected = record.corrected(simulated, once=measure == "leaves")
            change_se = np.sqrt(np.sum([future.run_variance for future in corrected], axis=0) / self.runs)
            beliefs[measure] = Belief([future.distribution for future in corrected], change_se, record)
        # A run that stopped above the ceiling would have counted for no more had it gone on.
        capped = sum(int((runs.capped & (runs.events < ceiling(runs.events))).sum()) for runs in futures)
        return Outlook(beliefs, capped, periods.length, self._limits_of_past(periods))

    def _run_at_levels(self, simulator: AnySimulator, number: int, levels: Array) -> Runs:
        """All runs of the future with this number, each process's intensity multiplied by its level."""

        def batch(first: int) -> Runs:
            count = min(_RUNS_TOGETHER, self.runs - first)
            seed = [self.seed, _FUTURE, number, first]
            return self._tally(simulator.runs(seed, count, self._limit(), levels), self.progress)

        return Runs.stacked(in_threads(batch, range(0, self.runs, _RUNS_TOGETHER)))

    def _rehearse(self, periods: Periods, levels: Array) -> list[dict[str, Moments]]:
        """Each past period, simulated from what was known at its start. `levels` is (periods, kinds of event)."""
        starts = periods.starts
        first, stop = np.searchsorted(self.trace.time, [starts, starts + periods.length])
        busiest = int((stop - first).max(initial=0))
        limit = _REHEARSAL_LIMIT_OVER_BUSIEST * busiest + _REHEARSAL_LIMIT_MARGIN

        def rehearse(period: int) -> dict[str, Moments]:
            simulator = simulator_for(self.model, until(self.trace, starts[period]), periods.length, self.newcomers)
            seed = [self.seed, _REHEARSAL, period]
            runs = self._tally(simulator.runs(seed, self._rehearsals()[1], limit, levels[period]))
            return {measure: Moments.of(counts) for measure, counts in runs.counts.items()}

        rehearsals = []
        for batch in np.array_split(np.arange(len(starts)), len(starts) // _PERIODS_TOGETHER + 1):
            rehearsals += in_threads(rehearse, batch.tolist())
        return rehearsals

    def _rehearsals(self) -> tuple[int, int]:
        """How many periods are rehearsed, and how many times each."""
        return (_REHEARSED_PERIODS, _RUNS_PER_REHEARSAL) if self.model.can(TERMS) else _FEWER_REHEARSALS

    def _limits_of_past(self, periods: Periods) -> tuple[str, ...]:
        """A note, if the trace is too short to try a forecast of this horizon on."""
        if not len(periods.starts):
            return ("The trace has no past to calibrate on, so the intervals reflect chance under the model alone.",)
        if periods.length < self.horizon * 0.999:
            return (
                f"The horizon is long for this trace: the forecast could be tried only on periods of "
                f"{duration_text(self.trace, periods.length)}. Its intervals are widened for that, and its mean may "
                "drift.",
            )
        return ()

    def _simulators(self) -> list[AnySimulator]:
        """For the unchanged future, and then for the scenario if there is one."""
        build = partial(simulator_for, self.model, self.trace, self.horizon, self.newcomers)
        if self.scenario is None:
            return [build()]
        return [build(), build(*scenario_cues(self.scenario, self.trace, self.horizon))]

    def _limit(self) -> int:
        """The number of events at which a run of the future stops."""
        return self.max_events or usual_limit(self.model, self.trace, self.horizon)

    def _tally(self, futures: Iterable[Future], progress: Progress | None = None) -> Runs:
        """Futures are counted as they come, so that only one is held."""
        measures = measures_of(self.model.processes)
        runs = []
        for future in futures:
            runs.append(Runs.of(future, measures, len(self.trace.ids)))
            if progress is not None:
                progress.advance()
        return Runs.stacked(runs)


def _paired_error(unchanged: scipy.sparse.csr_array, changed: scipy.sparse.csr_array) -> Array:
    """The standard error of the mean change. The two futures share their seeds, so runs are compared in pairs."""
    runs = unchanged.shape[0]
    change = (changed - unchanged).astype(np.float64)
    variance = (change.power(2).sum(0) - change.sum(0) ** 2 / runs).clip(0) / (runs - 1)
    return np.sqrt(variance / runs)
