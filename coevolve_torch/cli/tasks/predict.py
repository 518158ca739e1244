"""Whom users will follow, who will retweet sources, which links will end, and who will leave."""

import numpy as np
import polars as pl

from coevolve_torch.cli.run import Run
from coevolve_torch.cli.training import model_and_trace
from coevolve_torch.data.clock import duration_text
from coevolve_torch.questions.prediction.predict import PREDICTED, horizon_of, predict
from coevolve_torch.signals.candidates import given_end

_MOST_ACTIVE = 1000


def perform(run: Run) -> None:
    (model, trace), wanted = model_and_trace(run), run.config["predict"]
    if not run.leads:
        return
    horizon = run.metrics["horizon"] = horizon_of(model, trace, wanted["horizon"])
    named = {role: wanted[f"{role}s"] for role in ("user", "source")}
    if all(ids is None for ids in named.values()):
        for role in named:
            activity = np.bincount(getattr(trace, role), minlength=len(trace.ids))
            named[role] = trace.ids.gather(np.argsort(-activity, kind="stable")[:_MOST_ACTIVE]).to_list()
        if len(trace.ids) > _MOST_ACTIVE:
            run.note(
                f"Predicting for the {_MOST_ACTIVE:,} most active; name others in predict.users or predict.sources."
            )
    elif unseen := sorted({str(one) for ids in named.values() for one in ids or ()} - {*trace.users, *model.users}):
        run.note(f"Neither the model nor the trace knows {', '.join(unseen[:5])}: predicting with the shared weights.")
    for process in (name for name in PREDICTED if name in model.processes):
        if ids := named[given_end(process)]:
            with run.progress(f"Predicting {process}s"):
                table = predict(
                    model,
                    trace,
                    process,
                    ids,
                    k=wanted["k"],
                    network=wanted["network"],
                    horizon=horizon,
                    seed=run.config["seed"],
                    calibrate=run.config["calibrate"],
                )
            run.write(f"predicted_{process}s", table)
            with pl.Config(tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True):
                top = table.select(pl.exclude("^share_.*$")).sort("probability", descending=True).head(5)
                run.say(f"Likeliest {process}s within {duration_text(model.align(trace), horizon)}:\n{top}")
