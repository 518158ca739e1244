"""Ranking among all users when few have a score. The rest are ordered by a whole-number level, or all tie.

A Fenwick tree counts the users at each level, so a question costs its list and not the number of users.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.models.scores import ListedScores
from coevolve_torch.questions.prediction.ranks import TIE
from coevolve_torch.signals.candidates import candidate_stays, excluded
from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Asked
from coevolve_torch.support.arrays import Array, group_by
from coevolve_torch.support.compiled import compiled, lean
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.indexing import as_arrays
from coevolve_torch.trace.links import NEVER

_ARRIVES = -1
_DEPARTS = -2


class Levels(NamedTuple):
    """From the ordinal `due` on, `user` has this `level`. Before any such change it is 0."""

    due: Tensor
    user: Tensor
    level: Tensor


class _Changes(NamedTuple):
    """Levels, arrivals and departures in the order in which they are due, and how many are `done`."""

    due: Array
    user: Array
    level: Array
    done: Array


class _Board(NamedTuple):
    """`tree` counts the `present` users by their `level`. `score` is scratch, and 0 between questions."""

    tree: Array
    level: Array
    present: Array
    score: Array


class Leaderboard:
    """Runs of questions must come in time order."""

    def __init__(self, history: History, process: str, levels: Levels | None = None) -> None:
        self.history = history
        self.process = process
        users = len(history.trace.ids)
        joined, left = as_arrays(candidate_stays(history.index, process))
        leaving = np.flatnonzero(left != NEVER)
        due, user, level = np.empty((3, 0), np.int64) if levels is None else as_arrays(levels)
        due = np.concatenate([due, joined, left[leaving] + 1], dtype=np.int64)
        user = np.concatenate([user, np.arange(users), leaving])
        level = np.concatenate([level, np.full(users, _ARRIVES), np.full(len(leaving), _DEPARTS)])
        order = np.argsort(due, kind="stable")
        self._changes = _Changes(due[order], user[order], level[order], np.zeros(1, np.int64))
        tree = np.zeros(level.max(initial=0) + 2, np.int64)
        self._board = _Board(tree, np.zeros(users, np.int64), np.zeros(users, bool), np.zeros(users))

    def count(self, asked: Asked, truth: Tensor, listed: ListedScores) -> Array:
        """Those above the truth and those tied with it; shape (2, questions)."""
        barred_question, barred = excluded(self.history.index, self.process, asked)
        question = on_host(torch.cat([barred_question, listed.question]))
        candidate = on_host(torch.cat([barred, listed.candidate]).long())
        score = on_host(torch.cat([listed.score.new_full(barred.shape, -torch.inf), listed.score]))
        order, offsets = group_by(question, len(truth))
        questions = on_host(asked.ordinal.long()), on_host(truth.long())
        return _answer(self._board, self._changes, *questions, offsets, candidate[order], score[order])


@lean
def _add(tree: Array, level: int, amount: int) -> None:
    node = level + 1
    while node < len(tree):
        tree[node] += amount
        node += node & -node


@lean
def _below(tree: Array, level: int) -> int:
    count = 0
    while level > 0:
        count += tree[level]
        level -= level & -level
    return count


@lean
def _catch_up(board: _Board, changes: _Changes, ordinal: int) -> None:
    while changes.done[0] < len(changes.due) and changes.due[changes.done[0]] <= ordinal:
        who = changes.user[changes.done[0]]
        change = changes.level[changes.done[0]]
        _add(board.tree, board.level[who], -1 if board.present[who] else 0)
        if change >= 0:
            board.level[who] = change
        else:
            board.present[who] = change == _ARRIVES
        _add(board.tree, board.level[who], 1 if board.present[who] else 0)
        changes.done[0] += 1


@compiled
def _answer(
    board: _Board, changes: _Changes, ordinal: Array, truth: Array, offsets: Array, candidate: Array, score: Array
) -> Array:
    tree, levels, present, scores = board
    counts = np.zeros((2, len(ordinal)), np.int64)
    for question in range(len(ordinal)):
        _catch_up(board, changes, ordinal[question])
        for entry in range(offsets[question], offsets[question + 1]):
            scores[candidate[entry]] += score[entry]
        true_score = scores[truth[question]]
        true_level = levels[truth[question]]
        above = tied = 0
        if true_score == 0:
            above = _below(tree, len(tree) - 1) - _below(tree, true_level + 1)
            tied = _below(tree, true_level + 1) - _below(tree, true_level)
        for entry in range(offsets[question], offsets[question + 1]):
            who = candidate[entry]
            if scores[who] != 0 and present[who]:
                if true_score == 0:  # the tree counted her by her level alone
                    above -= levels[who] > true_level
                    tied -= levels[who] == true_level
                is_near = abs(scores[who] - true_score) <= TIE * true_score
                above += levels[who] > true_level if is_near else scores[who] > true_score
                tied += is_near and levels[who] == true_level
            scores[who] = 0.0
        counts[0, question] = above
        counts[1, question] = tied
    return counts
