"""The one ranking, for every model and baseline: from scores to the rank of the true answer, or to the best few."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.models.interface import EventModel
from coevolve_torch.models.scores import FAINT, AllScores, ListedScores, Rest, Scores, leading
from coevolve_torch.questions.prediction.leaderboard import Leaderboard, Levels
from coevolve_torch.questions.prediction.ranks import TIE, Ranks
from coevolve_torch.questions.prediction.tasks import Task
from coevolve_torch.signals.history import History
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.indexing import count_by, on_the_cpu, rows_where, take
from coevolve_torch.support.progress import Progress
from coevolve_torch.support.segments import segment_sum
from coevolve_torch.support.threads import in_torchs_threads

_SCORES_PER_THREAD = 1 << 21


@torch.no_grad()
def model_ranks(model: EventModel, plan: Plan, task: Task) -> Ranks:
    return rank_answers(plan.history, task, model.candidate_scores(plan, task.process, task.asked.to(plan.device)))


@torch.no_grad()
def rank_answers(history: History, task: Task, scores: Iterable[Scores], levels: Levels | None = None) -> Ranks:
    """`levels` order the candidates whose scores tie, and those who are not listed."""
    task = task.to(history.device)
    leaderboard = None
    counts = [np.empty((2, 0), np.int64)]
    missed = None
    for run in with_progress(scores, len(task.truth)):
        truth = task.truth[run.questions]
        if isinstance(run, AllScores):
            counts.append(_rank_in_run(run, truth))
        elif run.rest is Rest.NOBODY:
            counts.append(_rank_in_list(run, truth))
        else:
            leaderboard = leaderboard or Leaderboard(history, task.process, levels)
            counts.append(leaderboard.count(task.asked.take(run.questions), truth, run))
            if run.rest is Rest.UNSCORED:
                found = int((run.candidate == take(truth, run.question)).sum())
                missed = (missed or 0) + len(truth) - found
    above, tied = np.concatenate(counts, axis=1)
    return Ranks(above, tied, None if missed is None else missed / len(above))


def with_progress(scores: Iterable[Scores], questions: int) -> Iterator[Scores]:
    with Progress("Scoring candidates", questions, " questions") as progress:
        for run in scores:
            yield run
            progress.advance(by=run.questions.stop - run.questions.start)


def _rank_in_run(run: AllScores, truth: Tensor) -> Array:
    counts = _rank_in_rows(run.scores, truth)
    if run.exactly is not None:
        true = run.scores.gather(1, truth.long()[:, None])[:, 0]
        faint = rows_where((true > 0) & (true < FAINT))
        if len(faint):
            counts[:, on_host(faint)] = _rank_in_rows(run.exactly(faint), take(truth, faint))
    return counts


def _rank_in_rows(scores: Tensor, truth: Tensor) -> Array:
    """Those above the truth and those tied with it; shape (2, questions)."""
    true = scores.gather(1, truth.long()[:, None])[:, 0]
    return on_host(_count_in_rows(scores, true - TIE * true.abs(), true + TIE * true.abs()))


def _count_compiled(scores: Array, low: Array, high: Array) -> Array:
    step = max(1, _SCORES_PER_THREAD // scores.shape[1])
    parts = [slice(start, start + step) for start in range(0, len(scores), step)]
    return np.concatenate(in_torchs_threads(lambda rows: _count(scores[rows], low[rows], high[rows]), parts), axis=1)


@compiled
def _count(scores: Array, low: Array, high: Array) -> Array:
    counts = np.empty((2, len(scores)), np.int64)
    for question in range(len(scores)):
        row = scores[question]
        least = low[question]
        most = high[question]
        above = reaching = 0
        for candidate in range(len(row)):
            above += row[candidate] > most
            reaching += row[candidate] >= least
        counts[0, question] = above
        counts[1, question] = reaching - above
    return counts


@on_the_cpu(_count_compiled)
def _count_in_rows(scores: Tensor, low: Tensor, high: Tensor) -> Tensor:
    above = (scores > high[:, None]).sum(1)
    return torch.stack([above, (scores >= low[:, None]).sum(1) - above])


def _rank_in_list(run: ListedScores, truth: Tensor) -> Array:
    answers = rows_where(run.candidate == take(truth, run.question))
    true = take(segment_sum(take(run.score, answers), take(run.question, answers), len(truth)), run.question)
    is_tied = (run.score == true) | ((run.score - true).abs() <= TIE * true.abs())
    is_above = (run.score > true) & ~is_tied
    counts = [count_by(take(run.question, rows_where(flags)), len(truth)) for flags in (is_above, is_tied)]
    return on_host(torch.stack(counts))


class Best(NamedTuple):
    """Each question's best candidates at risk, the best first; each of shape (entries,).

    Where the scores were listed or if asked for, `share` is a candidate's part of her question's total.
    There may be `reasons`.
    """

    question: Tensor
    candidate: Tensor
    share: Tensor
    reasons: list[str]
    were_fetched: bool


@torch.no_grad()
def best_candidates(
    scores: Iterable[Scores], k: int, device: torch.device, explained: bool = False, with_shares: bool = False
) -> Best:
    """Of scores that were made `best_only`."""
    nothing = torch.empty(0, device=device)
    parts = [Best(nothing.long(), nothing.int(), nothing.double(), [], False)]
    for run in scores:
        parts.append(
            _best_in_rows(run, k, with_shares) if isinstance(run, AllScores) else _best_in_list(run, k, explained)
        )
    return Best(
        question=torch.cat([part.question for part in parts]),
        candidate=torch.cat([part.candidate for part in parts]),
        share=torch.cat([part.share for part in parts]),
        reasons=[reason for part in parts for reason in part.reasons],
        were_fetched=any(part.were_fetched for part in parts),
    )


def _best_in_rows(run: AllScores, k: int, with_shares: bool) -> Best:
    score, candidate = run.scores.topk(min(k, run.scores.shape[1]))
    question, place = (score >= 0).nonzero().T
    share = (
        score[question, place] / take(run.scores.clamp(min=0).sum(1), question) if with_shares else score.new_empty(0)
    )
    return Best(question + run.questions.start, candidate[question, place].int(), share, [], False)


def _best_in_list(run: ListedScores, k: int, explained: bool) -> Best:
    entry = leading(run.question, run.score, k)
    entry = take(entry, rows_where(take(run.score, entry) > -torch.inf))  # which bars a candidate
    question = take(run.question, entry)
    totals = segment_sum(run.score.clamp(min=0), run.question, run.questions.stop - run.questions.start)
    return Best(
        question=question + run.questions.start,
        candidate=take(run.candidate, entry),
        share=take(run.score, entry) / take(totals, question),
        reasons=run.reasons(entry) if explained and run.reasons else [],
        were_fetched=run.rest is Rest.UNSCORED,
    )
