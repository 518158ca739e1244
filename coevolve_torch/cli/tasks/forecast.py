"""Continue a trace many times, as it is and under a scenario."""

from coevolve_torch.cli.inputs import given_rates
from coevolve_torch.cli.run import Run, Subject
from coevolve_torch.cli.training import model_and_trace
from coevolve_torch.models.additive.model import Model
from coevolve_torch.questions.forecasting.forecast import forecast
from coevolve_torch.questions.forecasting.scenario import Scenario
from coevolve_torch.questions.prediction.predict import horizon_of


def perform(run: Run) -> Subject | None:
    model, trace = model_and_trace(run, given_rates(run.config, "forecast"))
    options = dict(run.config["forecast"])
    assert isinstance(model, Model)
    if not run.leads:
        return None
    changes = {name: options.pop(name) for name in ("posts", "add_links", "cut_links", "scale")}
    scenario = Scenario(**changes) if any(changes.values()) else None
    options |= {key: run.config[key] for key in ("seed", "calibrate")}
    options["horizon"] = horizon_of(model, trace, options["horizon"])
    with run.progress("Forecasting", options["runs"] * (2 if scenario else 1), " runs") as bar:
        newcomers = run.config["simulation"]["newcomers"]
        found = forecast(model, trace, **options, scenario=scenario, newcomers=newcomers, progress=bar.update)
    run.say(found)
    run.metrics["forecast"] = found.metrics()
    run.write("forecast", found.users)
    return Subject(model, trace)
