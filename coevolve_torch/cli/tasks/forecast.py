"""Continue a trace many times, as it is and under a scenario."""

from coevolve_torch.cli.run import Run, Subject
from coevolve_torch.cli.training import model_and_trace
from coevolve_torch.questions.forecasting.forecast import forecast
from coevolve_torch.questions.forecasting.scenario import Scenario
from coevolve_torch.questions.prediction.predict import default_horizon


def perform(run: Run) -> Subject | None:
    (model, trace), options = model_and_trace(run), dict(run.config["forecast"])
    if not run.leads:
        return None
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
    return Subject(model, trace)
