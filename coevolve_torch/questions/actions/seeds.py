"""`best_seeds`: whom to ask to pass on a source's post."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
import torch

from coevolve_torch.models.interface import GivenModel
from coevolve_torch.questions.actions import trust
from coevolve_torch.questions.actions.choosing import choose
from coevolve_torch.questions.actions.equations.solving import work_of
from coevolve_torch.questions.actions.offer import check_source, of_those_able, offer_of
from coevolve_torch.questions.actions.question import OUTCOMES, Question
from coevolve_torch.questions.actions.result import Findings, Seeds
from coevolve_torch.questions.actions.worth import Sharing, Together, solver_for
from coevolve_torch.questions.forecasting.scenario import Changes
from coevolve_torch.questions.forecasting.support import support_table
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.errors import check_choice, warn
from coevolve_torch.support.memory import release_after
from coevolve_torch.support.messages import Setting
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.clock import Duration, duration_text
from coevolve_torch.trace.trace import Trace

_WORK_OF_SOLVING_AGAIN = 4e5  # in all, while the set is chosen
_MOST_SOLVES = 20
_NO_FEEDS = "In this model no share brings any {goal} through feeds, so there is nobody to prefer."


@torch.no_grad()
def best_seeds(
    model: GivenModel,
    trace: Trace,
    source: Any,
    horizon: Duration,
    *,
    k: int | None = 10,
    goal: str = "retweets",
    candidates: Any = None,
    costs: Mapping[Any, float] | str | None = None,
    budget: float | None = None,
    calibrate: bool | str = "auto",
) -> Seeds:
    """The users whose shares of a source's post, made now, would bring her the most.

    They are chosen by what passes through feeds, and each for what she adds to those before her.

    Args:
        model: A sum of terms, such as paper or rich, or a fit's result.
        trace: The events, from `read_trace`.
        source: The id of the user whose post is passed on.
        horizon: How far ahead: "7d", a timedelta, or a number of time units.
        k: How many to choose at most. None lists every candidate.
        goal: "retweets" or "followers".
        candidates: The ids of those who may be asked; by default those with a cost, or else everyone.
        costs: What asking each candidate costs: by her id, or as the name of a column of the users table. They are
            then chosen by gain for the cost.
        budget: The most that the costs may add up to.
        calibrate: Correct it as `forecast` does. "auto" does for a fitted model, and not for weights that you gave.

    Returns:
        A frame with a row for each chosen `user`. `retweets` and `followers` are what her share alone would add, itself
            left out, and `feed_retweets` and `feed_followers` the part of that through feeds. `gain` is what she adds
            to the goal through feeds, after those above her. Its `notes` say how far to trust it.

    Examples:
        >>> trace = ct.datasets.example()
        >>> print(ct.best_seeds(ct.fit(trace), trace, "7", "2d", k=3, goal="followers"))
    """
    check_choice(Setting("seeds.goal"), goal, OUTCOMES)
    check_source(source)
    question = Question(model, trace, horizon, calibrate)
    trace = question.trace
    position = int(trace.positions(source)[0])
    offer = offer_of(trace, k, candidates, costs, budget)
    calibration = question.calibration()
    support = trust.causes(question)

    release_after(len(trace))
    work = work_of(question.model, trace, 1)
    with Progress("Solving", unit=" generations") as solving:
        solver = solver_for(question, solving)
        sharing = Sharing(question, solver, position)
        release_after(len(trace))
        offer, left_out = of_those_able(offer, sharing.able, candidates is not None or costs is not None)
        in_feeds = dict(zip(OUTCOMES, sharing.worths([*OUTCOMES], in_feeds=True), strict=True))
        release_after(len(trace))
        in_all = in_feeds.values() if sharing.has_only_feeds else sharing.worths([*OUTCOMES], in_feeds=False)
        choice = choose(sharing, goal, in_feeds[goal], offer, min(int(_WORK_OF_SOLVING_AGAIN / work), _MOST_SOLVES))
        chosen = offer.candidates[choice.places]
        together = sharing.together(chosen.tolist())

    factors = {name: calibration.factors[name][position] for name in OUTCOMES}
    columns: dict[str, Any] = {"user": trace.ids.gather(chosen)}
    for prefix, found in (("", in_all), ("feed_", in_feeds.values())):
        for name, worth in zip(OUTCOMES, found, strict=True):
            columns[prefix + name] = on_host(worth.by)[chosen] * factors[name]
    columns["gain"] = np.array(choice.gains, float) * factors[goal]
    if costs is not None:
        columns["cost"] = offer.costs[choice.places]

    relied_on = OUTCOMES[goal].process
    support = sorted(support, key=lambda row: row.process != relied_on)
    notes = trust.notes_on_causes(support, [relied_on])
    if not on_host(in_feeds[goal].by)[offer.candidates].any():
        notes.insert(0, warn(_NO_FEEDS.format(goal=goal)))
    shares = question.no_change._replace(shares=sharing.shares_by(chosen.tolist()))
    notes += [*_drift(question, sharing, shares, together), *left_out, *calibration.notes]
    findings = Findings(
        source=trace.ids[position],
        goal=goal,
        horizon=question.horizon,
        horizon_text=duration_text(trace, question.horizon),
        calibrated=question.is_calibrated,
        growth=_growth_table(solver.grid.edges, together, factors),
        support=support_table(support),
        supported=support[0].is_borne_out,
        notes=tuple(notes),
    )
    return Seeds.of(pl.DataFrame(columns), findings)


def _drift(question: Question, sharing: Sharing, shares: Changes, together: Together) -> list[str]:
    notes: list[str] = [warn(trust.EXPLODES)] if sharing.settled.exploded else []
    reasons = trust.reasons_to_drift(question, sharing.solver, sharing.equations, together.settled)
    if not reasons:
        return notes
    expected = {name: float(change[-1]) for name, change in together.added.items()}
    simulated = trust.simulated_change(question, np.array([sharing.source]), shares) if question.can_simulate else None
    what = "For these shares together" + (", before the last step of calibration" if question.is_calibrated else "")
    return [*notes, trust.note_on_drift(reasons, what, expected, simulated)]


def _growth_table(times: Array, together: Together, factors: dict[str, float]) -> pl.DataFrame:
    columns = {"time": times}
    for name, unchanged in together.without.items():
        columns[name] = np.append(0, unchanged) * factors[name]
        columns[f"{name}_with"] = np.append(0, unchanged + together.added[name]) * factors[name]
    return pl.DataFrame(columns)
