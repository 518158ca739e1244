"""One job, as a user's script would do it: jobs.py NAME EVENTS EDGES STARTED

STARTED is the Unix time at which this process was started, so that the whole time has the imports and the reading.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from meters import peak, timed

import coevolve_torch as ct

HOURLY = {"retweet_decay": 1 / 3600, "follow_decay": 1 / 3600}
TEST_EVENTS = 10_000
PREDICTED_USERS = 100
LONGEST_REPEATED = 15  # seconds: in a shorter step, imports and loading compiled code are much of the time

Step = Callable[[ct.Trace], Any]


def _busiest(trace: ct.Trace, end: str, count: int) -> list[str]:
    return trace.ids.gather(np.argsort(-np.bincount(getattr(trace, end)), kind="stable")[:count]).to_list()


def _converged(result: ct.FitResult) -> None:
    assert result.converged, result.stop_reason


def _second_prediction(model: ct.Model, trace: ct.Trace) -> Step:
    sources = _busiest(trace, "source", 2 * PREDICTED_USERS)
    ct.predict(model, trace, "retweet", sources[::2])
    return lambda _: ct.predict(model, trace, "retweet", sources[1::2])


ON_THE_LOG: dict[str, Step] = {
    "rich": lambda trace: _converged(ct.fit(trace)),
    "paper": lambda trace: _converged(ct.fit(trace, "paper", **HOURLY)),
    "evaluate": lambda trace: ct.evaluate(trace, max_test_events=TEST_EVENTS),
    "influence": ct.influence,
    "effects": ct.effects,
}
AFTER_A_FIT: dict[str, Callable[[ct.Model, ct.Trace], Step]] = {
    "forecast": lambda model, _: lambda trace: ct.forecast(model, trace, "1d"),
    "explain": lambda model, _: lambda trace: ct.explain(model, trace),
    "seeds": lambda model, _: lambda trace: ct.best_seeds(model, trace, _busiest(trace, "source", 1)[0], "1d"),
    "predict": _second_prediction,
}


def run(name: str, events: str, edges: str, started: str) -> dict:
    """`seconds` and `peak` are the whole process's, `step` is the time of the job's own call, and `fit` of its fit."""
    trace = ct.read_trace(events, edges=edges or None)
    found: dict[str, float] = {"events": len(trace), "users": len(trace.ids)}
    if name in AFTER_A_FIT:
        result, found["fit"] = timed(lambda: ct.fit(trace))
        step = AFTER_A_FIT[name](result.model, trace)
    else:
        step = ON_THE_LOG[name]
    found["step"] = timed(lambda: step(trace))[1]
    found |= {"seconds": time.time() - float(started), "peak": peak()}
    if found["step"] <= LONGEST_REPEATED:
        unindexed = replace(trace)
        found["step"] = min(found["step"], timed(lambda: step(unindexed))[1])
    return found


if __name__ == "__main__":
    print(json.dumps(run(*sys.argv[1:])))
