"""Simulate a small network, then fit, evaluate and report on it."""

from coevolve_torch.cli.inputs import describe
from coevolve_torch.cli.outputs import record_trace
from coevolve_torch.cli.run import Run, Subject
from coevolve_torch.cli.tasks.evaluate import evaluate_on
from coevolve_torch.models.additive.building import draw_parameters, paper_model
from coevolve_torch.simulation.simulate import simulate


def perform(run: Run) -> Subject | None:
    run.say(
        "Example: 150 simulated users, with both decays equal to 1. A first run also compiles, for about half a minute."
    )
    seed = run.config["seed"]
    weights = draw_parameters(150, seed=seed, eta=(0.1, 1.5), beta=(0.02, 0.12), mu=(1e-4, 8e-4), alpha=(0, 0.2))
    with run.progress("Simulating"):
        trace = simulate(paper_model(weights, retweet_decay=1.0, follow_decay=1.0), max_events=10_000, seed=seed)
    describe(run, trace)
    if run.leads:
        record_trace(run, trace)
    run.config["model"] |= {"prior": run.config["model"]["prior"] or 1}
    return evaluate_on(run, trace, None)
