"""`effects`: how much more likely each statistic makes a source to be the one that a user chooses."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from coevolve_torch.fitting.multiplicative.logit import Inestimable, Logit, fit_logit
from coevolve_torch.questions.effects.choices import ChoiceBlocks
from coevolve_torch.questions.effects.result import Effects, effects_table
from coevolve_torch.signals.history import History
from coevolve_torch.signals.statistics import Statistic, parse_statistic
from coevolve_torch.support.arguments import listed
from coevolve_torch.support.devices import choose_device
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.kinds import PAIR_KINDS
from coevolve_torch.trace.trace import Trace, check_trace

_USUAL = ("repeat", "reciprocal", "linked_back", "exposure", "buzz", "followers", "transitive", "shared_followees")
_FEW_USERS = 30  # the usual rule of thumb: with fewer clusters, clustered errors read too small


@torch.no_grad()
def effects(
    trace: Trace,
    process: str = "retweet",
    terms: str | Iterable[str] | None = None,
    *,
    sample: int | str = "auto",
    seed: int = 0,
    device: str | torch.device = "auto",
    progress: Callable[[int], Any] | None = None,
) -> Effects:
    """How many times as likely each fact about a pair makes a source to be chosen: a conditional logit.

    Args:
        trace: The events, from `read_trace`.
        process: "retweet", "follow" or "unfollow".
        terms: The effects, such as ["linked", "exposure(1d)", "same(floor)"]. One that cannot be estimated is
            refused; if it is of the default set, it is left out with a note.
        sample: "all" to set each event against every source that could have been chosen, or how many rivals to
            draw. "auto" draws only past ten million pairs.
        seed: Fixes all that is random.
        device: "auto", "cpu" or "cuda:N".
        progress: Called with the size of each batch of events, on each pass.

    Returns:
        `Effects`, whose `table` has each rate ratio with its 95% interval.

    Examples:
        >>> print(ct.effects(ct.datasets.example(), "follow", ["exposure(3h)", "difference(age)"]))
    """
    check_trace(trace)
    check_choice("process", process, PAIR_KINDS)
    check_number("seed", seed, whole=True, zero=True)
    if sample not in ("auto", "all"):
        check_number("sample", sample, whole=True, also="auto or all")
    if not trace.event_counts()[process]:
        raise CoevolveError(f"The trace has no {process}s in its window. Choose another process.")
    statistics = _statistics(trace, process, terms)
    names = [statistic.name for statistic in statistics]
    history = History(trace, choose_device(device))

    with Progress(f"Effects on {process}s", unit=" events", callback=progress) as work:
        blocks = ChoiceBlocks(history, process, statistics, sample, seed, lambda size: work.advance(size, by=size))
        found, columns, left_out = _fit(blocks, names, len(trace.ids), may_leave_out=terms is None)

    of_statistics = dict.fromkeys(statistic.note for statistic in statistics if statistic.note)
    return Effects(
        process=process,
        table=effects_table([names[column] for column in columns], found),
        events=len(blocks.event),
        log_likelihood=found.log_likelihood,
        null_log_likelihood=found.null,
        rivals=blocks.rivals,
        notes=[*of_statistics, *left_out, *_cautions(trace, blocks, found)],
        words={names[column]: statistics[column].words for column in columns},
    )


def _statistics(trace: Trace, process: str, terms: str | Iterable[str] | None) -> list[Statistic]:
    if terms is not None:
        asked = listed(terms)
    elif process == "retweet":  # a source that she could follow is never linked, and one to unfollow always is
        asked = ["linked", *_USUAL]
    else:
        asked = list(_USUAL)
    statistics = [statistic for text in asked for statistic in parse_statistic(text, trace)]
    if not statistics:
        raise CoevolveError('There are no effects to estimate. Name some, such as "repeat", or leave the list out.')
    return statistics


def _fit(
    blocks: ChoiceBlocks, names: Sequence[str], users: int, may_leave_out: bool
) -> tuple[Logit, list[int], list[str]]:
    """The fit, the places in `names` of the effects that it has, and a note on each that was left out."""
    columns = list(range(len(names)))
    notes: list[str] = []
    while True:
        try:
            return fit_logit(blocks, columns, users), columns, notes
        except Inestimable as fault:
            cause = _cause(fault, names, blocks.process)
            if not may_leave_out:
                remedy = f"Leave {names[fault.last]} out"
                if fault.cause == "separating" and blocks.rivals:
                    remedy += ", or draw more rivals with sample"
                raise CoevolveError(f"{cause} {remedy}.") from None
            if len(columns) == 1:
                raise CoevolveError(
                    f"None of the usual effects can be estimated from these {len(blocks.event):,} {blocks.process}s. "
                    "Give a longer trace, or name other effects."
                ) from None
            columns.remove(fault.last)
            notes.append(f"{cause} It was left out.")


def _cause(fault: Inestimable, names: Sequence[str], process: str) -> str:
    """Why an effect cannot be estimated."""
    name = names[fault.last]
    others = " and ".join(names[other] for other in fault.others)
    if fault.cause == "constant":
        return f"{name} is the same for all whom a user could {process}, so it cannot tell them apart."
    if fault.cause == "collinear":
        return f"{name} is collinear with {others}: it says nothing more."
    separators = f"{name}, with {others}" if others else name
    return (
        f"There is perfect separation by {separators}: the chosen source is always at one extreme of it, so the "
        "estimate is infinite."
    )


def _cautions(trace: Trace, blocks: ChoiceBlocks, found: Logit) -> list[str]:
    """Notes on the risk sets and on the errors."""
    notes = []
    if blocks.rivals is not None:
        notes.append(
            f"Risk sets were sampled, with {blocks.rivals:,} weighted rivals for each event. The standard errors allow "
            "for that. Compare likelihoods and AIC only under the same sample and seed."
        )
    if blocks.with_departed:
        notes.append("Users who had left were still retweeted, so they stay in the risk sets.")
    acting_users = len(np.unique(trace.user[blocks.event]))
    if acting_users < _FEW_USERS:
        verdict = "are left out" if found.clustered is None else "read too small"
        notes.append(f"Only {acting_users} users act, so errors clustered by user {verdict}.")
    return notes
