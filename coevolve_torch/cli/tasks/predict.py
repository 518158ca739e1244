"""Whom users will follow, who will retweet sources or share posts, which links will end, and who will leave."""

from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.cli.jobs.run import Run
from coevolve_torch.cli.steps.inputs import given_model
from coevolve_torch.cli.steps.training import model_and_trace
from coevolve_torch.fitting.fit import neural_beside
from coevolve_torch.models.interface import RATES, EventModel
from coevolve_torch.questions.prediction.predict import PREDICTED, horizon_of, predict
from coevolve_torch.signals.queries import given_end
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.trace import Trace

_MOST_ACTIVE = 1000  # to predict for when nobody is named, as each costs a pass over her candidates
_SHOWN = 5  # rows that are printed; the files have them all
_ROLES = ("user", "source")


def perform(run: Run) -> None:
    model, trace = model_and_trace(run, given_model(run))
    if not run.leads:
        return
    wanted = run.config["predict"]
    horizon = wanted["horizon"]
    when = "next"
    network: bool | EventModel = False
    if model.can(RATES):
        horizon = horizon_of(model, trace, horizon)
        run.metrics["horizon"] = horizon
        when = f"within {duration_text(model.align(trace), horizon)}"
        if wanted["network"]:
            network = neural_beside(model, trace, run.config["seed"])
    options = {"k": wanted["k"], "network": network, "horizon": horizon}
    options |= {"seed": run.config["seed"], "calibrate": run.config["calibrate"]}
    for name, question in _questions(run, model, trace).items():
        with Progress(f"Predicting {name}s"):
            table = predict(model, trace, **question, **options)
        run.write(f"predicted_{name}s", table)
        likeliest = _likeliest(table, by="probability" if model.can(RATES) else "choice")
        run.say(f"Likeliest {name}s {when}:\n{likeliest}")
        _note_missed(run, name, table)


def _questions(run: Run, model: EventModel, trace: Trace) -> dict[str, dict[str, Any]]:
    """The arguments of `predict` for each table."""
    ids_by_role = _whom_for(run, trace)
    questions: dict[str, dict[str, Any]] = {}
    for process in PREDICTED:
        if process in model.processes and ids_by_role[given_end(process)]:
            questions[process] = {"process": process, "ids": ids_by_role[given_end(process)]}
    if run.config["predict"]["posts"] is not None:
        questions["sharer"] = {"process": "retweet", "posts": run.config["predict"]["posts"]}
    return questions


def _whom_for(run: Run, trace: Trace) -> dict[str, Any]:
    """The ids that the config names for each role, or the most active if it names none at all."""
    named = {role: run.config["predict"][f"{role}s"] for role in _ROLES}
    if all(ids is None for ids in (*named.values(), run.config["predict"]["posts"])):
        if len(trace.ids) > _MOST_ACTIVE:
            run.note(
                f"Predicting for the {_MOST_ACTIVE:,} most active; name others in predict.users or predict.sources."
            )
        return {role: _most_active(trace, role) for role in _ROLES}
    return named


def _most_active(trace: Trace, role: str) -> list[str]:
    events = np.bincount(getattr(trace, role), minlength=len(trace.ids))
    return trace.ids.gather(np.argsort(-events, kind="stable")[:_MOST_ACTIVE]).to_list()


def _likeliest(table: pl.DataFrame, by: str) -> str:
    top = table.select(pl.exclude("^share_.*$", "missed", "reason")).sort(by, descending=True).head(_SHOWN)
    with pl.Config(tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True):
        return str(top)


def _note_missed(run: Run, process: str, table: pl.DataFrame) -> None:
    missed = table["missed"][0] if "missed" in table.columns and table.height else None
    if missed is not None:
        run.metrics.setdefault("missed_by_fetching", {})[process] = missed
        run.note(f"Only fetched candidates were scored. That lost {missed:.1%} of the latest true {process}s.")
