"""Simulate a saved model, a table of parameters, or weights drawn as in the paper."""

from typing import Any

from coevolve_torch.cli.inputs import column_names, describe, given_rates, model_keywords
from coevolve_torch.cli.outputs import record_score, record_trace
from coevolve_torch.cli.run import Run, Subject
from coevolve_torch.cli.schema import names_trace
from coevolve_torch.models.additive.building import draw_parameters, paper_model
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.parameters import parameter_table
from coevolve_torch.questions.diagnostics.overview import affordable_head
from coevolve_torch.simulation.simulate import simulate
from coevolve_torch.storage.opening import read_trace
from coevolve_torch.support.errors import CoevolveError

_PAPER_EVENTS = 60_000


def perform(run: Run) -> Subject | None:
    config, data = run.config, run.config["data"]
    if names_trace(config):
        raise CoevolveError("simulate starts at time 0, from data.edges. To continue a trace, use forecast.")
    cast = None
    if data["edges"] is not None or data["users"] is not None:
        reading = {key: data[key] for key in ("encoding", "decimal", "strict", "time_format", "time_zone")}
        columns = column_names(data)
        cast = read_trace([], data["edges"], data["users"], start=0, end=0, columns=columns, **reading)
    model = given_rates(config, "simulate") or drawn_model(config, None if cast is None else cast.ids)
    rules = {key: config["simulation"][key] for key in ("end", "max_events", "sparsity")}
    if all(rule is None for rule in rules.values()):
        rules["max_events"] = _PAPER_EVENTS
        run.note(f"Simulating {_PAPER_EVENTS:,} events; simulation.end, .max_events or .sparsity sets another stop.")
    with run.progress("Simulating", rules["max_events"], " events") as bar:
        options = {"edges": cast, "newcomers": config["simulation"]["newcomers"], "seed": config["seed"]}
        trace = simulate(model, **rules, **options, progress=lambda events, _: bar.update(events - bar.n))
    describe(run, trace)
    run.notes += trace.notes
    run.metrics |= {"stop_reason": trace.stop_reason, "decays": model.decays}
    record_trace(run, trace)
    model.save(run.path("model.safetensors"))
    run.write("params", parameter_table(model))
    if len(affordable_head(trace, 10)) == len(trace):
        record_score(run, model, trace)
    return Subject(model, trace)


def drawn_model(config: dict[str, Any], ids: Any = None) -> Model:
    """The paper's model with weights from simulation.weights, and decays of 1 unless they are given."""
    if config["model"]["name"] != "paper":
        raise CoevolveError(
            "Only the paper's weights can be drawn at random. Fit the model, and name it in model.path."
        )
    users = config["simulation"]["users"] if ids is None else len(ids)
    table = draw_parameters(users, seed=config["seed"], **config["simulation"]["weights"])
    options: dict[str, Any] = {
        key: 1.0 if key.endswith("_decay") and value == "auto" else value
        for key, value in model_keywords(config).items()
    }
    return paper_model(
        table if ids is None else table.with_columns(user=ids), time_unit=config["data"]["time_unit"], **options
    )
