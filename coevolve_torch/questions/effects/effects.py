"""`effects`: how much more likely each statistic makes a source to be the one that a user chooses."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from coevolve_torch.fitting.multiplicative.logit import Inestimable, fit_logit
from coevolve_torch.models.multiplicative.history import History
from coevolve_torch.models.multiplicative.statistics import parse_statistic
from coevolve_torch.questions.effects.choices import ChoiceBlocks
from coevolve_torch.questions.effects.result import Effects, effects_table
from coevolve_torch.support.devices import choose_device
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.trace.kinds import PAIR_KINDS
from coevolve_torch.trace.trace import Trace, check_trace

_USUAL = ("repeat", "reciprocal", "linked_back", "exposure", "buzz", "followers", "transitive", "shared_followees")
_FEW_USERS = 30


@torch.no_grad()
def effects(
    trace: Trace,
    process: str = "retweet",
    terms: str | Sequence[str] | None = None,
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
        `Effects`, whose `table` has each rate ratio with its interval.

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
    usual = ("linked",) * (process == "retweet") + _USUAL
    asked = usual if terms is None else [terms] if isinstance(terms, str) else terms
    if not (statistics := [statistic for text in asked for statistic in parse_statistic(text, trace)]):
        raise CoevolveError('There are no effects to estimate. Name some, such as "repeat", or leave the list out.')
    blocks = ChoiceBlocks(History(trace, choose_device(device)), process, statistics, sample, seed, progress)
    names, notes = [one.name for one in statistics], list(dict.fromkeys(one.note for one in statistics if one.note))
    columns = list(range(len(names)))
    while True:
        try:
            found = fit_logit(blocks, columns, len(trace.ids))
            break
        except Inestimable as fault:
            cause = _cause(fault, names, process)
            if terms is not None:
                more = ", or draw more rivals with sample" * (fault.cause == "separating" and bool(blocks.rivals))
                raise CoevolveError(f"{cause} Leave {names[fault.last]} out{more}.") from None
            if len(columns) == 1:
                raise CoevolveError(
                    f"None of the usual effects can be estimated from these {len(blocks.event):,} {process}s. Give a "
                    "longer trace, or name other effects."
                ) from None
            columns.remove(fault.last)
            notes.append(f"{cause} It was left out.")
    if blocks.rivals is not None:
        notes.append(
            f"Risk sets were sampled, with {blocks.rivals:,} weighted rivals for each event. The standard errors allow "
            "for that. Compare likelihoods and AIC only under the same sample and seed."
        )
    if blocks.with_departed:
        notes.append("Users who had left were still retweeted, so they stay in the risk sets.")
    if (users := len(set(trace.user[blocks.event].tolist()))) < _FEW_USERS:
        verdict = "are left out" if found.clustered is None else "read too small"
        notes.append(f"Only {users} users act, so errors clustered by user {verdict}.")
    table = effects_table([names[column] for column in columns], found)
    return Effects(process, table, len(blocks.event), found.log_likelihood, found.null, blocks.rivals, notes)


def _cause(fault: Inestimable, names: Sequence[str], process: str) -> str:
    name, others = names[fault.last], " and ".join(names[other] for other in fault.others)
    if fault.cause == "constant":
        return f"{name} is the same for all whom a user could {process}, so it cannot tell them apart."
    if fault.cause == "collinear":
        return f"{name} is collinear with {others}: it says nothing more."
    return (
        f"There is perfect separation by {name}{f', with {others}' * bool(others)}: the chosen source is always at one "
        "extreme of it, so the estimate is infinite."
    )
