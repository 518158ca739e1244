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
next(Simulator(model, ct.simulate(model, end=2), 1.0).runs([0], 1, 10, np.ones(6)))
"""


@contextmanager
def precompiling() -> Iterator[None]:
    """Does nothing if the code is in Numba's cache, or if there is no cache or no second core."""
    cache = rise.stats.cache_path
    if cache is not None and (os.cpu_count() or 1) > 1 and not any(Path(cache).glob("loop.run-*.nbi")):
        own = {STORED_ALONE: __package__, "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
        silent = subprocess.DEVNULL
        _helpers.append(
            subprocess.Popen([sys.executable, "-c", _SCRIPT], env=os.environ | own, stdout=silent, stderr=silent)
        )
    try:
        yield
    finally:
        while _helpers:
            _helpers[-1].kill()
            _helpers.pop().wait()


def wait_for_the_simulator() -> None:
    for helper in _helpers:
        helper.wait()
