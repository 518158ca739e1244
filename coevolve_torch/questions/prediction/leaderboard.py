"""Ranking by a whole-number level that every user has, with a few users lifted above the rest for each question."""

import numpy as np

from coevolve_torch.questions.prediction.ranks import TIE, Ranks, join_ranks
from coevolve_torch.signals.candidates import Asked, SparseScores, candidate_ordinals, chunks, excluded
from coevolve_torch.support.arrays import Array, group_by
from coevolve_torch.support.compiled import compiled, lean
from coevolve_torch.trace.links import NEVER
from coevolve_torch.trace.trace import Trace

_ARRIVES, _DEPARTS = -1, -2


def leaderboard_ranks(
    trace: Trace,
    process: str,
    asked: Asked,
    truth: Array,
    changes: tuple[Array, Array, Array] | None = None,
    lifts: SparseScores | None = None,
) -> Ranks:
    """`changes` are (event, user, her level after it); event -1 sets a first level, which is otherwise 0.

    A Fenwick tree counts the users at each level, so a question costs its lifts and not the number of users.
    """
    users, links, (joined, left) = len(trace.ids), trace.links, candidate_ordinals(trace, process)
    event, user, level = changes or (np.empty(0, np.int64),) * 3
    gone = np.flatnonzero(left != NEVER)
    due = np.concatenate([event + 1, joined, left[gone] + 1])
    order = np.argsort(due, kind="stable")
    user = np.concatenate([user, np.arange(users), gone])[order]
    level = np.concatenate([level, np.full(users, _ARRIVES), np.full(len(gone), _DEPARTS)])[order]
    state = (
        np.zeros(level.max(initial=0) + 2, np.int64),
        np.zeros(users, np.int64),
        np.zeros(users, bool),
        np.zeros(users),
    )
    due, done, parts = due[order], np.zeros(1, np.int64), []
    for chunk in chunks(asked, 1 if lifts is None else min(users, 1 << 17)):
        query, candidate = excluded(links, process, some := asked.take(chunk))
        columns = [(query, candidate, np.full(len(query), -np.inf)), *([] if lifts is None else [lifts(some)])]
        query, candidate, score = (np.concatenate(column) for column in zip(*columns, strict=True))
        order, offsets = group_by(query, len(some.who))
        lifted = offsets, candidate[order].astype(np.int64), score[order]
        parts.append(
            _answer(
                *state, due, user, level, done, some.ordinal.astype(np.int64), truth[chunk].astype(np.int64), *lifted
            )
        )
    return join_ranks(parts)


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


@compiled
def _answer(
    tree: Array,
    levels: Array,
    present: Array,
    lift: Array,
    due: Array,
    user: Array,
    level: Array,
    done: Array,
    rank: Array,
    truth: Array,
    offsets: Array,
    candidate: Array,
    score: Array,
) -> Array:
    counts = np.zeros((2, len(rank)), np.int64)
    for query in range(len(rank)):
        while done[0] < len(due) and due[done[0]] <= rank[query]:
            who, change = user[done[0]], level[done[0]]
            _add(tree, levels[who], -1 if present[who] else 0)
            if change >= 0:
                levels[who] = change
            else:
                present[who] = change == _ARRIVES
            _add(tree, levels[who], 1 if present[who] else 0)
            done[0] += 1
        for entry in range(offsets[query], offsets[query + 1]):
            lift[candidate[entry]] += score[entry]
        true_lift, true_level = lift[truth[query]], levels[truth[query]]
        above = tied = 0
        if true_lift == 0:
            above = _below(tree, len(tree) - 1) - _below(tree, true_level + 1)
            tied = _below(tree, true_level + 1) - _below(tree, true_level)
        for entry in range(offsets[query], offsets[query + 1]):
            who = candidate[entry]
            if lift[who] != 0 and present[who]:
                if true_lift == 0:  # the tree counted her by her level alone
                    above, tied = above - (levels[who] > true_level), tied - (levels[who] == true_level)
                near = abs(lift[who] - true_lift) <= TIE * true_lift
                above += levels[who] > true_level if near else lift[who] > true_lift
                tied += near and levels[who] == true_level
            lift[who] = 0.0
        counts[0, query], counts[1, query] = above, tied
    return counts
