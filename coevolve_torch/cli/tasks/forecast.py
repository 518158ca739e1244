"""Continue a trace many times, as it is and under a scenario."""

from typing import Any

from coevolve_torch.cli.jobs.run import Run, Subject
from coevolve_torch.cli.steps.inputs import given_able
from coevolve_torch.cli.steps.training import model_and_trace
from coevolve_torch.models.interface import FUTURES
from coevolve_torch.questions.forecasting.forecast import forecast
from coevolve_torch.questions.forecasting.scenario import Scenario
from coevolve_torch.questions.prediction.predict import horizon_of


def perform(run: Run) -> Subject | None:
    model, trace = model_and_trace(run, given_able(run, FUTURES, "forecast"))
    if not run.leads:
        return None
    options = dict(run.config["forecast"])
    changes = {name: options.pop(name) for name in ("posts", "add_links", "cut_links", "scale")}
    changes["shares"] = _with_numbers(options.pop("shares"))
    scenario = Scenario(**changes) if any(changes.values()) else None
    options["horizon"] = horizon_of(model, trace, options["horizon"])
    found = forecast(
        model,
        trace,
        **options,
        scenario=scenario,
        newcomers=run.config["simulation"]["newcomers"],
        calibrate=run.config["calibrate"],
        seed=run.config["seed"],
    )
    run.say(found)
    run.metrics["forecast"] = found.metrics()
    run.write("forecast", found.users)
    if found.posts is not None:
        run.write("forecast_posts", found.posts)
    return Subject(model, trace)


def _with_numbers(shares: list[Any]) -> list[list[Any]]:
    """Every item came as text, to keep ids as they were typed. But a delay may be a number, and an amount is one."""
    rows = shares if not shares or isinstance(shares[0], list) else [shares]
    return [[*row[:2], *map(_as_number, row[2:])] if isinstance(row, list) else [row] for row in rows]


def _as_number(item: Any) -> Any:
    try:
        return float(item)
    except (TypeError, ValueError):
        return item
