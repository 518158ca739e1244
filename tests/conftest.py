import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run in several processes

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, max_examples=12, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


QUICK = ("test_reading", "test_formats", "test_captures", "test_gradients", "test_simulation", "test_promises")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem in QUICK:
            item.add_marker("quick")


@pytest.fixture(scope="session")
def small():
    """A paper model, and a trace of a few thousand of its events."""
    from helpers import paper

    import coevolve_torch as ct

    model = paper()
    return model, ct.simulate(model, end=60, seed=1)


@pytest.fixture(scope="session")
def github():
    from helpers import SHARED

    import coevolve_torch as ct

    return ct.read_trace(SHARED / "data/github2013/events.csv", SHARED / "data/github2013/edges.csv")
