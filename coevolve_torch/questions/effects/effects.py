"""`effects`: how each statistic multiplies the chance of a source, the rate of a user, or the rate of a pair."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch

from coevolve_torch.questions.effects.estimation import estimate
from coevolve_torch.questions.effects.question import MODELS, Question
from coevolve_torch.questions.effects.result import Effects, as_effects
from coevolve_torch.support.arguments import listed
from coevolve_torch.support.budget import within
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.support.limits import MOST_RIVALS, check_at_most
from coevolve_torch.support.messages import Setting
from coevolve_torch.support.wording import Wording
from coevolve_torch.trace.kinds import PAIR_KINDS
from coevolve_torch.trace.trace import Trace, check_trace

_OF_PAIRS = ("repeat", "reciprocal", "linked_back", "exposure", "buzz", "followers", "transitive", "shared_followees")
_USUAL = {
    "choice": _OF_PAIRS,
    "rate": ("user_followers", "user_followees", "activity", "user_buzz"),
    "tie": (*_OF_PAIRS, "activity"),
}


def effects(
    trace: Trace,
    process: str = "retweet",
    terms: str | Iterable[str] | None = None,
    *,
    model: str = "choice",
    users: Any = None,
    sources: Any = None,
    where: str | Iterable[str] | None = None,
    words: Mapping[str, str] | None = None,
    sample: int | str = "auto",
    seed: int = 0,
    device: str | torch.device = "auto",
    progress: Callable[[int], Any] | None = None,
    memory: int | str | None = None,
) -> Effects:
    """A relational event model: how many times as likely each fact about a user or a pair makes an event.

    Args:
        trace: The events, from `read_trace`.
        process: "retweet", "follow" or "unfollow"; for a rate model also "tweet".
        terms: The effects, such as ["linked", "repeat(window=5m)", "same(floor)"]. One that cannot be estimated is
            refused; if it is of the default set, it is left out with a note.
        model: "choice" for whom a user chooses, "rate" for who acts and when, or "tie" for which pair acts and when.
        users: The ids of those whose events are explained. The others' events still count in the statistics.
        sources: The ids of those who can be chosen, likewise.
        where: Statistics that must not be 0 for a pair to be at risk, such as "linked" or "user(role=staff)".
        words: Your words for ours in the tables, as in {"retweet": "call", "follow": "friendship"}.
        sample: "all" to sample nothing, or how many rivals to draw for each event. "auto" draws only past ten million
            rows.
        seed: Fixes all that is random.
        device: "auto", "cpu" or "cuda:N".
        progress: Called with the size of each batch, on each pass.
        memory: A budget such as "1GB". Rows that do not fit are worked out again on each pass, with the same result.

    Returns:
        `Effects`, whose `table` has each rate ratio with its 95% interval.

    Examples:
        >>> print(ct.effects(ct.datasets.example(), "follow", ["exposure(3h)", "difference(age)"]))
        >>> print(ct.effects(ct.datasets.example(), "retweet", ["user_retweeters(window=1h)"], model="rate"))
    """
    check_trace(trace)
    check_choice("model", model, MODELS)
    if process == "tweet" and model != "rate":
        raise CoevolveError("A tweet has no source to choose. Set ", Setting("effects.model", "rate"), ".")
    check_choice("process", process, [*PAIR_KINDS, "tweet"] if model == "rate" else PAIR_KINDS)
    check_number("seed", seed, whole=True, zero=True)
    if sample not in ("auto", "all"):
        check_number("sample", sample, whole=True, also="auto or all")
        check_at_most("sample", sample, MOST_RIVALS)
    wording = Wording(words)
    question = Question(
        trace=trace,
        named_on=trace,
        process=process,
        model=model,
        terms=_usual(model, process) if terms is None else tuple(listed(terms)),
        users=None if users is None else trace.positions(users),
        sources=None if sources is None else trace.positions(sources),
        where=() if where is None else tuple(listed(where)),
        sample=sample,
        seed=seed,
        device=device,
    )
    with within(memory):
        return as_effects(estimate(question, may_leave_out=terms is None, progress=progress), wording)


def _usual(model: str, process: str) -> tuple[str, ...]:
    if (
        model != "rate" and process == "retweet"
    ):  # one whom she could follow is never linked, and one to unfollow always
        return ("linked", *_USUAL[model])
    return _USUAL[model]
