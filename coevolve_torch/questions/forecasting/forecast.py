"""`forecast`: many continuations of an observed trace, as it is or with a change."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse

from coevolve_torch.data.kinds import FOLLOW, LEAVE, RETWEET, TWEET, UNFOLLOW
from coevolve_torch.data.trace import Trace
from coevolve_torch.models.additive.model import Model
from coevolve_torch.questions.forecasting.scenario import Scenario, scenario_cues
from coevolve_torch.simulation.loop import Events
from coevolve_torch.simulation.simulator import Simulator
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import in_threads
from coevolve_torch.support.errors import CoevolveError, check_number

# What is counted for each user: the kind of event, and her part in it.
_MEASURES = {
    "new_followers": (FOLLOW, "source"),
    "retweets": (RETWEET, "source"),
    "tweets": (TWEET, "user"),
    "lost_followers": (UNFOLLOW, "source"),
    "leaves": (LEAVE, "user"),
}
_PROCESSES = {"lost_followers": "unfollow", "leaves": "leave"}
_USERS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Forecast:
    """`users` has each user's mean and interval for every measure, and `totals` the same for everyone together.

    With a scenario, the columns named `change` are its mean less the unchanged future's, with their Monte Carlo
    standard error. `capped` runs stopped before the horizon, so their counts are too low.
    """

    users: pl.DataFrame
    totals: pl.DataFrame
    horizon: float
    runs: int
    level: float
    capped: int

    def __repr__(self) -> str:
        lines = [f"Forecast of {self.horizon:.6g} time units from {self.runs:,} runs, with {self.level:.0%} intervals"]
        for row in self.totals.iter_rows(named=True):
            change = f"; scenario {row['change']:+,.1f} ± {row['change_se']:,.1f}" if "change" in row else ""
            lines.append(f"{row['measure']}: {row['mean']:,.1f} [{row['low']:,.0f}, {row['high']:,.0f}]{change}")
        if self.capped:
            lines.append(
                f"{self.capped:,} runs stopped early (an explosion, or no newcomers left), so these counts are too "
                "low. Shorten the horizon, or raise max_events or newcomers."
            )
        return "\n  ".join(lines)


def forecast(
    model: Model,
    trace: Trace,
    horizon: float,
    *,
    runs: int = 200,
    level: float = 0.9,
    scenario: Scenario | None = None,
    max_events: int | None = None,
    newcomers: int | Sequence[Any] | None = None,
    seed: int = 0,
    progress: Callable[[], Any] | None = None,
) -> Forecast:
    """Continue the trace from the end of its window for `horizon`, in the model's time unit.

    What its events still excite at that time is carried over. `retweets` counts retweets of a user's posts. A run
    stops at `max_events`, by default 20 times what the trace's own pace would give. `progress` is told of each run.
    """
    check_number("horizon", horizon)
    check_number("runs", runs, whole=True)
    check_number("level", level)
    check_number("seed", seed, whole=True, zero=True)
    if level >= 1 or runs < 2:
        raise CoevolveError("A forecast needs a level below 1, such as 0.9, and at least 2 runs.")
    trace = model.align(trace)
    if max_events is None:
        pace = (len(trace) - trace.history) / trace.duration if trace.duration else 0
        max_events = int(np.clip(20 * pace * horizon, 200_000, 20_000_000))
    check_number("max_events", max_events, whole=True)
    names = [name for name in _MEASURES if name not in _PROCESSES or _PROCESSES[name] in model.processes]
    simulators = [Simulator(model, trace, horizon, newcomers)]
    if scenario is not None:
        simulators.append(Simulator(model, trace, horizon, newcomers, *scenario_cues(scenario, trace, horizon)))

    def count(simulator: Simulator, run: int) -> tuple[Any, bool]:
        future = simulator.run([seed, run], max_events)
        counts = [_per_user(future.events, name, len(trace.ids)) for name in names]
        if progress is not None:
            progress()
        return scipy.sparse.csr_array(np.concatenate(counts)[None]), future.reason != "end"

    outcomes = [in_threads(partial(count, simulator), range(runs)) for simulator in simulators]
    samples = [scipy.sparse.vstack([counts for counts, _ in found]).tocsc() for found in outcomes]
    users, totals, width = [trace.ids.to_frame("user")], [], len(trace.ids) + 1
    for at, name in enumerate(names):
        blocks = (
            slice(at * width + first, at * width + min(first + _USERS_AT_ONCE, width))
            for first in range(0, width, _USERS_AT_ONCE)
        )
        summary = pl.concat(_summary([sample[:, block].toarray() for sample in samples], level) for block in blocks)
        users.append(summary[:-1].rename({column: f"{name}_{column}" for column in summary.columns}))
        totals.append(summary[-1:].select(pl.lit(name).alias("measure"), pl.all()))
    capped = sum(stopped for found in outcomes for _, stopped in found)
    return Forecast(
        pl.DataFrame([c for frame in users for c in frame]), pl.concat(totals), horizon, runs, level, capped
    )


def _per_user(events: Events, measure: str, users: int) -> Array:
    """Each known user's count, then the total, which includes newcomers."""
    kind, role = _MEASURES[measure]
    whose = getattr(events, role)[events.kind == kind]
    return np.append(np.bincount(whose, minlength=users)[:users], len(whose))


def _summary(samples: list[Array], level: float) -> pl.DataFrame:
    """`samples` are (runs, users), for the unchanged future and perhaps the scenario."""
    columns: dict[str, Array] = {}
    for prefix, sample in zip(("", "scenario_"), samples, strict=False):
        low, high = np.quantile(sample, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
        columns |= {f"{prefix}mean": sample.mean(0), f"{prefix}low": low, f"{prefix}high": high}
    if len(samples) == 2:
        change = samples[1] - samples[0]
        columns |= {"change": change.mean(0), "change_se": change.std(0, ddof=1) / np.sqrt(len(change))}
    return pl.DataFrame(columns)
