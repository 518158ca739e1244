"""Traces and models that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import coevolve_torch as ct

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("COEVOLVE_REFERENCE_DATA", ROOT.parent / "shared"))
needs_reference_data = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data is not beside the checkout")
PAIR_SIGNALS = (
    "baseline",
    "exposure",
    "triadic",
    "contagion",
    "own",
    "retweeted_back",
    "followed_back",
    "buzz",
    "popularity",
    "activity",
    "followed",
    "following",
)


def random_rows(seed, users=4, events=30, churn=True, step=0.5):
    """A valid log with many ties: events and initial links."""
    random = np.random.default_rng(seed)
    names = [f"u{n}" for n in range(users)]
    waiting = names[-1:] if churn and random.random() < 0.6 else []
    present = [name for name in names if name not in waiting]
    known, links = list(present), {(u, s) for u in present for s in present if u != s and random.random() < 0.3}
    edges, rows, time, changed, leaving = sorted(links), [], 0.0, set(), []
    for _ in range(events):
        if random.random() < 0.65:
            time, changed = time + step * random.integers(1, 3), set()
            present, leaving = [name for name in present if name not in leaving], []
        user, source = str(random.choice(present)), str(random.choice(known))
        draw = random.random()
        if draw < 0.1 and waiting:
            rows.append((time, "join", waiting[0], waiting[0]))
            present, known, waiting = present + waiting, known + waiting, []
        elif draw < 0.15 and churn and len(present) - len(leaving) > 2 and user not in leaving:
            rows.append((time, "leave", user, user))
            leaving.append(user)
        elif draw < 0.5 and user != source and source in present and (user, source) not in changed:
            rows.append((time, "unfollow" if (user, source) in links else "follow", user, source))
            links ^= {(user, source)}
            changed.add((user, source))
        else:
            rows.append((time, "tweet" if user == source else "retweet", user, source))
    return rows, edges


def random_trace(seed, users=4, events=30, churn=True, late=False, table=None, step=0.5, gaps=None):
    rows, edges = random_rows(seed, users, events, churn, step)
    listed = table or [f"u{n}" for n in range(users)] + ["idle"]
    return ct.read_trace(
        rows,
        edges,
        listed,
        start=rows[len(rows) // 3][0] if late else -step,
        end=rows[-1][0] + step * (seed % 2 or late),
        strict=True,
        gaps=gaps,
    )


def every_term(per, **options):
    """Each signal on each process that can use it."""
    terms = [ct.Term(f"{p}_{s}", p, s, per, **options) for p in ("retweet", "follow", "unfollow") for s in PAIR_SIGNALS]
    alone = "shared" if per == "shared" else "user"
    terms += [
        ct.Term(f"{p}_{s}", p, s, alone, **options)
        for p in ("tweet", "leave")
        for s in ("baseline", "activity", "buzz", "traffic")
    ]
    idle = {**options, "kernel": "exponential", "decay": 0.6, "shares": None}
    terms.append(ct.Term("leave_idleness", "leave", "idleness", alone, threshold=1.3, **idle))
    return terms + [ct.Term(f"join_{s}", "join", s, "shared", decay=0.8) for s in ("baseline", "traffic")]


def random_model(trace, terms, seed=0, scale=1.0, **options):
    model, random = ct.build_model(trace, terms, **options), np.random.default_rng(seed)
    for table in model.tables.values():
        table.assign(torch.tensor(random.uniform(0.1, 1, table.scale.shape) * scale))
    return model


def paper(users=60, trigger="exposure", decays=(1.0, 1.0), seed=0, **weights):
    weights = {"eta": (0.2, 1.0), "beta": (0.02, 0.08), "mu": (5e-4, 2e-3), "alpha": (0.02, 0.1), **weights}
    options = {"unfollow": True, "unfollow_decay": 1.0} if "zeta" in weights else {}
    table = ct.draw_parameters(users, seed=seed, **weights)
    return ct.paper_model(table, retweet_decay=decays[0], follow_decay=decays[1], trigger=trigger, **options)


def random_edges(users, degree, seed=0):
    pairs = np.unique(np.random.default_rng(seed).integers(users, size=(users * degree, 2)), axis=0)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=500, **options
    )


CASES = sorted(path.name for path in (SHARED / "cases").glob("*")) or ["absent"]
