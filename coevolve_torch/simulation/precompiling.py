"""Compiling the simulator in a second process, while a first run is busy with its fit."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from coevolve_torch.simulation.heap import rise
from coevolve_torch.support.compiled import STORED_ALONE

_helpers: list["subprocess.Popen[bytes]"] = []
_SCRIPT = """
import numpy as np, coevolve_torch as ct
from coevolve_torch.simulation.simulator import Simulator
model = ct.paper_model(ct.draw_parameters(3), retweet_decay=1, follow_decay=1)
next(Simulator(model, ct.simulate(model, end=2), 1.0).runs([0], 2, 10, np.ones(6)))
"""


@contextmanager
def precompiling() -> Iterator[None]:
    """Does nothing if the code is in Numba's cache, or if there is no cache or no second core."""
    if _is_worth_a_helper():
        _helpers.append(_start_helper())
    try:
        yield
    finally:
        while _helpers:
            _helpers[-1].kill()
            _helpers.pop().wait()


def _is_worth_a_helper() -> bool:
    cache = rise.stats.cache_path
    if cache is None or (os.cpu_count() or 1) < 2:
        return False
    return not any(Path(cache).glob("loop.run-*.nbi"))


def _start_helper() -> "subprocess.Popen[bytes]":
    """It imports just what this process does, and stores only the simulator's code, which this one leaves alone."""
    variables = {STORED_ALONE: __package__, "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", _SCRIPT],
        env=os.environ | variables,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def wait_for_the_simulator() -> None:
    """Let a helper finish, so that nothing is compiled twice."""
    for helper in _helpers:
        helper.wait()
