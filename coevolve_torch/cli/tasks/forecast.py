"""Continue a trace many times, as it is and under a scenario."""

from coevolve_torch.cli.inputs import given_model, note_strangers, read_input
from coevolve_torch.cli.outputs import conclude
from coevolve_torch.cli.run import Run
from coevolve_torch.cli.training import fitted
from coevolve_torch.evaluation.predicting import default_horizon
from coevolve_torch.simulation.forecasting import Scenario, forecast


def perform(run: Run) -> None:
    model, trace, options = given_model(run.config), read_input(run), dict(run.config["forecast"])
    model = fitted(run, trace).model if model is None else model
    if not run.leads:
        return
    note_strangers(run, model, trace)
    changes = {name: options.pop(name) for name in ("posts", "add_links", "cut_links", "scale")}
    scenario = Scenario(**changes) if any(changes.values()) else None
    options |= {"horizon": options["horizon"] or default_horizon(model, trace), "seed": run.config["seed"]}
    with run.progress("Forecasting", options["runs"] * (2 if scenario else 1), " runs") as bar:
        newcomers = run.config["simulation"]["newcomers"]
        found = forecast(model, trace, **options, scenario=scenario, newcomers=newcomers, progress=bar.update)
    run.say(found)
    totals = {row.pop("measure"): row for row in found.totals.to_dicts()}
    run.metrics["forecast"] = {
        "horizon": found.horizon,
        "runs": found.runs,
        "level": found.level,
        "capped": found.capped,
        "totals": totals,
    }
    run.write("forecast", found.users)
    conclude(run, model, trace)
