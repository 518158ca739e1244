"""From a model to distributions of the coming counts: plainly, or calibrated on the trace's own past."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from coevolve_torch.models.interface import TERMS, EventModel
from coevolve_torch.questions.forecasting.calibration import Moments, Record, ceiling, trimmed
from coevolve_torch.questions.forecasting.distributions import Distribution, Sampled
from coevolve_torch.questions.forecasting.levels import Periods, checked_periods, levels_of_trace, until
from coevolve_torch.questions.forecasting.measures import PairedRuns, Runs, measures_of, observed_counts
from coevolve_torch.questions.forecasting.scenario import Scenario, changes_of, scenario_cues
from coevolve_torch.simulation.choosing import AnyPairedSimulator, AnySimulator, paired_simulator_for, simulator_for
from coevolve_torch.simulation.simulator import Future
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.budget import how_many_fit
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.support.limits import MOST_RUNS, check_at_most
from coevolve_torch.support.messages import Setting
from coevolve_torch.support.progress import Progress
from coevolve_torch.support.threads import in_threads
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace

_REHEARSED_PERIODS = 16  # more give a steadier correction, and each costs a simulator of its own
_RUNS_PER_REHEARSAL = 16  # few will do, as their noise averages out over the periods
_FEWER_REHEARSALS = (8, 4)  # periods, and runs of each, for a model with modules, whose runs cost far more
_RUNS_TOGETHER = 50  # that share a pass over the past; fixed, so that the number of threads changes no result

# A run stops at a number of events that only an explosion should reach.
_LIMIT_OVER_PACE = 20  # times what the trace's own pace would give
_LEAST_LIMIT = 200_000  # a short trace says little about the pace, and so many events are cheap
_MODULES_OVER_PACE = 4  # or over the latest period's: a module's events are too dear to follow an explosion far
_GREATEST_LIMIT = 20_000_000  # bounds a run's memory
_REHEARSAL_LIMIT_OVER_BUSIEST = 5  # can be lower, as a run past the ceiling is scaled down anyway
_REHEARSAL_LIMIT_MARGIN = 1000  # for a past with next to no events

# A horizon may be a decade or so many training windows, whichever is longer; without dates, only windows count.
_DECADE = 3653 * 86_400  # seconds
_WINDOWS = 10
_WINDOWS_WITHOUT_DATES = 1000

# Random numbers are keyed by their purpose, so that the future shares none with a rehearsal.
_FUTURE = 0
_REHEARSAL = 1

Batch = TypeVar("Batch")


class Belief(NamedTuple):
    """One measure, unchanged and perhaps under a scenario, with the standard error of the difference of the means.

    `feed_change` is the part of that difference which passed through feeds, where the simulator can tell.
    """

    futures: list[Distribution]
    change_se: Array | None = None
    record: Record | None = None
    feed_change: Array | None = None


class Outlook(NamedTuple):
    """A belief for each measure, and how many runs stopped too early to be trusted."""

    beliefs: dict[str, Belief]
    capped: int
    period: float = 0.0  # the length of the periods that calibrated it
    notes: tuple[str, ...] = ()
    levels: Array | None = None  # at which it ran, if it is calibrated


def check_runs(runs: int, seed: int, max_events: int | None = None) -> None:
    check_number("runs", runs, whole=True)
    check_at_most("runs", runs, MOST_RUNS)
    check_number("seed", seed, whole=True, zero=True)
    if max_events is not None:
        check_number("max_events", max_events, whole=True)
    if runs < 2:
        raise CoevolveError("A forecast needs at least 2 runs. Raise runs.")


def check_horizon(model: EventModel, trace: Trace, horizon: float) -> None:
    """Refuse one that is surely a slip, for weights that were fitted on a far shorter time."""
    window = max(trace.observed, model.duration)
    longest = _WINDOWS_WITHOUT_DATES * window
    if trace.second is not None:
        longest = max(_WINDOWS * window, float(_DECADE * trace.second / trace.unit))
    if model.fitted and horizon > longest:
        raise CoevolveError(
            f"The horizon can be at most {duration_text(trace, longest)}, for a trace of "
            f"{duration_text(trace, window)}. Shorten it, or set ",
            Setting("forecast.max_events"),
            " to go on regardless.",
        )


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
        if self.scenario is not None:
            paired = self._paired_runs(self.scenario, np.ones(len(KINDS)))
            beliefs = {measure: _plain_change(paired, measure) for measure in paired.change.counts}
            return Outlook(beliefs, int(paired.unchanged.capped.sum() + paired.changed.capped.sum()))
        runs = self._run_at_levels(self._simulator(), np.ones(len(KINDS)))
        beliefs = {measure: Belief([Sampled(counts)]) for measure, counts in runs.counts.items()}
        return Outlook(beliefs, int(runs.capped.sum()))

    def _calibrated(self) -> Outlook:
        """Run the model at its present levels, then correct it by how such runs did in the periods just past."""
        trace = self.trace
        periods = checked_periods(trace, self.horizon, self._rehearsals()[0])
        times = np.append(periods.starts, trace.bounds[1])
        levels = levels_of_trace(self.model, trace, times, periods.length)
        paired = None if self.scenario is None else self._paired_runs(self.scenario, levels[-1])
        simulator = self._simulator()
        futures = [self._run_at_levels(simulator, levels[-1])] if paired is None else [paired.unchanged, paired.changed]
        simulator.rest()
        rehearsals = self._rehearse(simulator, periods, levels[:-1])
        del simulator  # whose weights are as large as the model's

        stretch = self.horizon / (periods.length or self.horizon)
        beliefs = {}
        for measure, counts in futures[0].counts.items():
            truth = [observed_counts(trace, measure, start, start + periods.length) for start in periods.starts]
            record = Record([rehearsal[measure] for rehearsal in rehearsals], truth, stretch)
            if paired is None:
                beliefs[measure] = Belief([*record.corrected([Moments.of(counts)], measure == "leaves")], None, record)
            else:
                beliefs[measure] = _calibrated_change(paired, measure, record)
        # A run that stopped above the ceiling would have counted for no more had it gone on.
        capped = sum(int((runs.capped & (runs.events < ceiling(runs.events))).sum()) for runs in futures)
        return Outlook(beliefs, capped, periods.length, self._limits_of_past(periods), levels[-1])

    def _simulator(self) -> AnySimulator:
        return simulator_for(self.model, self.trace, self.horizon, self.newcomers)

    def _run_at_levels(self, simulator: AnySimulator, levels: Array) -> Runs:
        """All runs of the future, each process's intensity multiplied by its level."""

        def batch(seed: list[int], count: int) -> Runs:
            return self._tally(simulator.runs(seed, count, self._limit(), levels), self.progress)

        return Runs.stacked(self._in_batches(simulator, batch))

    def _paired_runs(self, scenario: Scenario, levels: Array) -> PairedRuns:
        """Likewise, without the scenario and with it."""
        cues = scenario_cues(changes_of(scenario, self.trace, self.horizon), self.trace)
        simulator = paired_simulator_for(self.model, self.trace, self.horizon, self.newcomers, *cues)
        measures = measures_of(self.model.processes)

        def batch(seed: list[int], count: int) -> PairedRuns:
            runs = []
            for paired in simulator.paired_runs(seed, count, self._limit(), levels):
                runs.append(PairedRuns.of(paired, measures, len(self.trace.ids)))
                if self.progress is not None:  # for each of the two futures
                    self.progress.advance()
                    self.progress.advance()
            return PairedRuns.stacked(runs)

        return PairedRuns.stacked(self._in_batches(simulator, batch))

    def _in_batches(
        self, simulator: AnySimulator | AnyPairedSimulator, batch: Callable[[list[int], int], Batch]
    ) -> list[Batch]:
        """`batch` takes a seed and a number of runs."""

        def one(first: int) -> Batch:
            return batch([self.seed, _FUTURE, 0, first], min(_RUNS_TOGETHER, self.runs - first))

        return in_threads(one, range(0, self.runs, _RUNS_TOGETHER), how_many_fit(simulator.bytes_per_thread))

    def _rehearse(self, present: AnySimulator, periods: Periods, levels: Array) -> list[dict[str, Moments]]:
        """Each past period, simulated from what was known at its start. `levels` is (periods, kinds of event)."""
        starts = periods.starts
        first, stop = np.searchsorted(self.trace.time, [starts, starts + periods.length])
        busiest = int((stop - first).max(initial=0))
        limit = _REHEARSAL_LIMIT_OVER_BUSIEST * busiest + _REHEARSAL_LIMIT_MARGIN

        def rehearse(period: int) -> dict[str, Moments]:
            past = until(self.trace, starts[period])
            simulator = simulator_for(self.model, past, periods.length, self.newcomers, like=present)
            seed = [self.seed, _REHEARSAL, period]
            runs = self._tally(simulator.runs(seed, self._rehearsals()[1], limit, levels[period]))
            progress.advance()
            return {measure: Moments.of(counts).for_the_record() for measure, counts in runs.counts.items()}

        with Progress("Rehearsing", len(starts), " periods") as progress:
            return in_threads(rehearse, range(len(starts)), how_many_fit(present.bytes_per_thread))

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


def _plain_change(paired: PairedRuns, measure: str) -> Belief:
    unchanged = Sampled(paired.unchanged.counts[measure])
    change = paired.change.counts[measure]
    changed = Sampled(paired.changed.counts[measure], unchanged.mean + _mean(change))
    in_feeds = None if paired.in_feeds is None else _mean(paired.in_feeds.counts[measure])
    return Belief([unchanged, changed], _standard_error(change), None, in_feeds)


def _calibrated_change(paired: PairedRuns, measure: str, record: Record) -> Belief:
    counts = paired.unchanged.counts[measure]
    unchanged = Moments.of(counts)
    factors = record.factors(unchanged.mean)

    def after_trimming(change: Runs) -> scipy.sparse.csr_array:
        return trimmed(counts + change.counts[measure], like=counts) - trimmed(counts)

    change = after_trimming(paired.change)
    changed = Moments((unchanged.mean + _mean(change)).clip(0), Moments.of(paired.changed.counts[measure]).variance)
    in_feeds = None if paired.in_feeds is None else factors * _mean(after_trimming(paired.in_feeds))
    futures = record.corrected([unchanged, changed], once=measure == "leaves")
    return Belief([*futures], factors * _standard_error(change), record, in_feeds)


def _mean(runs: scipy.sparse.csr_array) -> Array:
    return runs.sum(0) / runs.shape[0]


def _standard_error(runs: scipy.sparse.csr_array) -> Array:
    """Of the mean."""
    count = runs.shape[0]
    variance = (runs.astype(np.float64).power(2).sum(0) - runs.sum(0) ** 2 / count).clip(0) / (count - 1)
    return np.sqrt(variance / count)
