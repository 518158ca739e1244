"""Simulate a small network, then fit, evaluate and report on it."""

from coevolve_torch.cli.jobs.run import Run, Subject
from coevolve_torch.cli.steps.inputs import describe
from coevolve_torch.cli.steps.outputs import record_trace
from coevolve_torch.cli.tasks.evaluate import evaluate_on
from coevolve_torch.models.given import draw_parameters, paper_model
from coevolve_torch.simulation.simulate import simulate

# Enough to recover the weights, and few enough for a first run to be quick.
_USERS = 150
_EVENTS = 10_000


def perform(run: Run) -> Subject | None:
    run.say(
        f"Example: {_USERS} simulated users, with both decays equal to 1. A first run also compiles, for about half a "
        "minute."
    )
    seed = run.config["seed"]
    weights = draw_parameters(_USERS, seed=seed, eta=(0.1, 1.5), beta=(0.02, 0.12), mu=(1e-4, 8e-4), alpha=(0, 0.2))
    truth = paper_model(weights, retweet_decay=1.0, follow_decay=1.0)
    trace = simulate(truth, max_events=_EVENTS, seed=seed)
    describe(run, trace)
    if run.leads:
        record_trace(run, trace)
    run.config["model"]["prior"] = run.config["model"]["prior"] or 1  # or the held-out likelihood would be -inf
    return evaluate_on(run, trace, None)
