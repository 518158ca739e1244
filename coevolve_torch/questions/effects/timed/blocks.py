"""A rate or a tie model's events and its time at risk, whole where that is cheap and else sampled."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from coevolve_torch.fitting.multiplicative.newton import Estimate
from coevolve_torch.fitting.multiplicative.poisson import fit_poisson
from coevolve_torch.questions.effects.kept import CHEAP_ROWS, Kept
from coevolve_torch.questions.effects.question import Scope
from coevolve_torch.questions.effects.timed.points import Points
from coevolve_torch.questions.effects.timed.rows import Rows
from coevolve_torch.questions.effects.timed.spans import Spans
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.messages import Setting

_POINTS = 2_000_000  # in all, which take about as long as the cheap rows, since each needs the guide's rate too
_FEWEST_POINTS = 10  # for each event
_MOST_POINTS = 500


class TimedBlocks:
    """`rivals` is how many points are drawn for each event, or None if nothing is sampled."""

    def __init__(self, scope: Scope, progress: Callable[[int], Any]) -> None:
        if scope.trace.observed <= 0:
            raise CoevolveError(
                f"No time passes in the window, so a {scope.model} model has no rate to find. Set ",
                Setting("effects.model", "choice"),
                ", or give the events their times.",
            )
        self.scope = scope
        self.rivals: int | None = None
        cover: Spans | Points | None = _whole(scope)
        if cover is None:
            sample = scope.question.sample
            usual = int(np.clip(_POINTS // len(scope.event), _FEWEST_POINTS, _MOST_POINTS))
            self.rivals = usual if isinstance(sample, str) else sample
            cover = Points(scope, self.rivals * len(scope.event))
        self._blocks = Kept(len(cover), cover.rows, lambda rows: progress(len(rows.user)))
        pairs = scope.pairs_of(scope.event)
        instant = torch.full_like(pairs.time, -torch.inf)
        self.events = Rows(pairs.user, pairs.source, pairs.time, pairs.time, scope.values(pairs), instant)

    def rows(self) -> Iterator[Rows]:
        """One pass over the time at risk."""
        is_empty = True
        for rows in self._blocks():
            if len(rows.user):
                is_empty = False
                yield rows
        if is_empty:
            raise CoevolveError("Nobody was found at risk for any length of time. Widen the restriction or the window.")

    def fit(self, columns: Sequence[int]) -> Estimate:
        users = len(self.scope.trace.ids)
        is_sampled = self.rivals is not None
        return fit_poisson(
            self.events.exposures, lambda: (rows.exposures for rows in self.rows()), columns, users, is_sampled
        )


def _whole(scope: Scope) -> Spans | None:
    """None if the time at risk is to be sampled."""
    sample = scope.question.sample
    unknown = [statistic.name for statistic in (*scope.statistics, *scope.conditions) if statistic.changes is None]
    if unknown and sample == "all":
        raise CoevolveError(
            f"The integral of {unknown[0]} can only be sampled. Set ", Setting("effects.sample", "auto"), "."
        )
    if unknown or not isinstance(sample, str):
        return None
    spans = Spans(scope)
    return spans if sample == "all" or spans.are_fewer_than(CHEAP_ROWS) else None
