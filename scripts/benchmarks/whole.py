"""The benchmark's main case: whole jobs on lifelike logs, each in a process of its own, and their targets."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

from parts import HERE, Parts
from record import GB, Key, Record, Row, at_most

MILLION = 10**6
SIZES = (10**5, MILLION, 10**7)
EVENTS_PER_USER = 4
MOST_GROWTH = 13  # of a step's time, from 100,000 events to a million
PREDICTED_USERS = 100  # as in jobs.py, which is not imported, since that would load the library
_THREAD_SETTINGS = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "POLARS_MAX_THREADS",
)


class Job(NamedTuple):
    """`step` names it in jobs.py, unless it is the command. The targets hold at a million events and two threads.

    Its log may have `posts`, or a fixed number of `users`. If it has `sizes`, it runs at just those by default.
    """

    title: str
    step: str
    sorts: float | None = None
    gigabytes: float | None = None
    step_sorts: float | None = None
    must_scale: bool = False
    posts: bool = False
    users: int | None = None
    sizes: tuple[int, ...] = ()


JOBS = {
    "rich": Job("`ct.fit`", "rich", sorts=90, gigabytes=1.6, step_sorts=50, must_scale=True),
    "paper": Job("`ct.fit` of `paper`, with fixed decays", "paper", must_scale=True),
    "command": Job("`coevolve fit params=fitted`, with its report", "command", sorts=300, gigabytes=2.5),
    "evaluate": Job("`evaluate` of 10,000 events a task, with its fit and baselines", "evaluate", 500, 2.5),
    "forecast": Job("a fit, and `forecast` of a day", "forecast", sorts=500, gigabytes=2.5),
    "influence": Job("`influence`", "influence", sorts=90, must_scale=True),
    "explain": Job("a fit, and `explain`", "explain", must_scale=True),
    "predict": Job("a fit, and `predict` twice", "predict"),
    "seeds": Job("a fit, and `best_seeds`", "seeds"),
    "posts": Job("`ct.fit` of the log with its posts", "rich", posts=True),
    "effects": Job("`effects`", "effects", sizes=(10**5,)),
    "crowded_rich": Job("`ct.fit` among only 8,000 users", "rich", step_sorts=45, users=8000, sizes=(MILLION,)),
    "crowded_paper": Job("the same for `paper`", "paper", step_sorts=7, users=8000, sizes=(MILLION,)),
}


class Runner:
    """Runs jobs. One that fails, or takes over `limit` seconds, is recorded as such.

    Each runs `repeats` times, and the run of the median time is kept.
    """

    def __init__(self, parts: Parts, seed: int, limit: float | None, repeats: int) -> None:
        self.parts = parts
        self.seed = seed
        self.limit = limit
        self.repeats = repeats

    def lifelike(self, name: str, events: int, threads: int) -> dict:
        job = JOBS[name]
        folder = self.parts.lifelike_folder(events, job.users or events // EVENTS_PER_USER, job.posts, self.seed)
        runs = []
        for _ in range(self.repeats):
            sort = self.parts.measure("yardstick", events)["sort"]  # each time, as a shared machine's speed drifts
            found = self.on_files(name, f"{folder}/events.csv", f"{folder}/edges.csv", threads)
            if "failure" in found:
                return found
            runs.append(found | {"sort": sort})
        return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]

    def on_files(self, name: str, events: str, edges: str, threads: int) -> dict:
        step = JOBS[name].step
        line = [sys.executable, HERE / "jobs.py", step, events, edges, str(time.time())]
        if step == "command":
            words = [
                "fit",
                f"data.events={events}",
                "params=fitted",
                f"out={self.parts.scratch / 'job'}",
                "overwrite=true",
            ]
            words += [f"data.edges={edges}"] if edges else []
            line = [sys.executable, HERE / "measures.py", "command", json.dumps(words)]
        environment = os.environ | dict.fromkeys(_THREAD_SETTINGS, str(threads))
        with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, env=environment, process_group=0) as process:
            try:
                printed, _ = process.communicate(timeout=self.limit)
            except subprocess.TimeoutExpired:
                return {"failure": f"over {self.limit:,g} s"}
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)  # the group that was made for it, with the command's process
        return {"failure": "failed"} if process.returncode else json.loads(printed.splitlines()[-1])


def step_of(record: Record, name: str, events: int, threads: int = 2) -> float | None:
    return record.jobs.get(Key(name, events, threads), {}).get("step")


def growth(record: Record, name: str, events: int) -> float | None:
    """A step's time, over that at a tenth of the events."""
    larger = step_of(record, name, events)
    smaller = step_of(record, name, events // 10)
    return larger / smaller if larger and smaller else None


def comparisons(record: Record) -> Iterator[Row]:
    """The steps that are set against another, or against the users whom they serve."""
    for key, found in sorted(record.jobs.items()):
        if key.threads != 2 or "failure" in found:
            continue
        size = f"{key.events:,} events, lifelike"
        figure = f"{found.get('step', 0):.2f} s"
        without = step_of(record, "rich", key.events)
        if key.name == "posts" and without:
            yield Row(f"`rich` fit with posts, {size}: time over that without", figure, found["step"] / without)
        if key.name == "seeds":
            yield Row(
                f"`best_seeds` for the busiest source, {size}: time over the fit's",
                figure,
                found["step"] / found["fit"],
            )
        if key.name == "predict":
            work = f"a second `predict`, for {PREDICTED_USERS} busy sources, {size}: milliseconds for each"
            yield Row(work, figure, 1000 * found["step"] / PREDICTED_USERS, at_most(10))


def against_targets(record: Record) -> Iterator[Row]:
    for name, job in JOBS.items():
        found = record.jobs.get(Key(name, MILLION, 2))
        work = f"{job.title}, {MILLION:,} events"
        if found is None:
            continue
        if "failure" in found:
            yield Row(f"{work}: failures", found["failure"], 1, at_most(0))
            continue
        if job.sorts:
            yield Row(
                f"{work}: sorts", f"{found['seconds']:.1f} s", found["seconds"] / found["sort"], at_most(job.sorts)
            )
        if job.step_sorts:
            ratio = found["step"] / found["sort"]
            yield Row(f"{work}: sorts of the step alone", f"{found['step']:.1f} s", ratio, at_most(job.step_sorts))
        if job.gigabytes:
            yield Row(f"{work}: peak GB", "", found["peak"] / GB, at_most(job.gigabytes))
        grown = growth(record, name, MILLION)
        if job.must_scale and grown:
            yield Row(f"{work}: time of the step over that at 100,000", "", grown, at_most(MOST_GROWTH))
