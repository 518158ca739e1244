"""Whom users will follow, who will retweet sources, which links will end, and who will leave."""

import numpy as np
import polars as pl

from coevolve_torch.cli.inputs import given_model
from coevolve_torch.cli.run import Run
from coevolve_torch.cli.training import model_and_trace
from coevolve_torch.fitting.fit import fit
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.multiplicative.neural import NeuralModel
from coevolve_torch.questions.prediction.predict import PREDICTED, horizon_of, predict
from coevolve_torch.signals.candidates import given_end
from coevolve_torch.trace.clock import duration_text

_MOST_ACTIVE = 1000


def perform(run: Run) -> None:
    (model, trace), wanted = model_and_trace(run, given_model(run.config)), run.config["predict"]
    if not run.leads:
        return
    horizon, when, known = wanted["horizon"], "next", set[str]()
    network: bool | NeuralModel = False
    if isinstance(model, Model):
        horizon = run.metrics["horizon"] = horizon_of(model, trace, horizon)
        when, known = f"within {duration_text(model.align(trace), horizon)}", set(model.users)
        if wanted["network"]:
            with run.progress("Training the network"):
                network = fit(trace, "neural", seed=run.config["seed"], device=model.device).model
    named = {role: wanted[f"{role}s"] for role in ("user", "source")}
    if all(ids is None for ids in named.values()):
        for role in named:
            activity = np.bincount(getattr(trace, role), minlength=len(trace.ids))
            named[role] = trace.ids.gather(np.argsort(-activity, kind="stable")[:_MOST_ACTIVE]).to_list()
        if len(trace.ids) > _MOST_ACTIVE:
            run.note(
                f"Predicting for the {_MOST_ACTIVE:,} most active; name others in predict.users or predict.sources."
            )
    elif unseen := sorted({str(one) for ids in named.values() for one in ids or ()} - {*trace.users, *known}):
        run.note(f"Neither the model nor the trace knows {', '.join(unseen[:5])}: predicting as for any newcomer.")
    for process in (name for name in PREDICTED if name in model.processes):
        if ids := named[given_end(process)]:
            with run.progress(f"Predicting {process}s"):
                table = predict(
                    model,
                    trace,
                    process,
                    ids,
                    k=wanted["k"],
                    network=network,
                    horizon=horizon,
                    seed=run.config["seed"],
                    calibrate=run.config["calibrate"],
                )
            run.write(f"predicted_{process}s", table)
            with pl.Config(tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True):
                by = "probability" if isinstance(model, Model) else "choice"
                top = table.select(pl.exclude("^share_.*$", "missed")).sort(by, descending=True).head(5)
                run.say(f"Likeliest {process}s {when}:\n{top}")
            if "missed" in table.columns and (missed := next(iter(table["missed"]), None)) is not None:
                run.metrics.setdefault("missed_by_fetching", {})[process] = missed
                run.note(f"Only fetched candidates were scored. That lost {missed:.1%} of the latest true {process}s.")
