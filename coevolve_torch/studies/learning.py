"""Studies of how estimates and predictions improve with more training events."""

from itertools import product
from typing import Any

import numpy as np
import polars as pl
import scipy.stats

from coevolve_torch.fitting.fit import fit
from coevolve_torch.fitting.held_out import held_out_likelihood
from coevolve_torch.questions.prediction.evaluate import evaluate
from coevolve_torch.reporting.plots.style import series
from coevolve_torch.simulation.simulate import simulate
from coevolve_torch.studies.study import Study, synthetic
from coevolve_torch.support.choices import TRIGGERS

_KNOWN = {"retweet_decay": 1.0, "follow_decay": 1.0}
_ERRORS = {"relative_mae": "mean relative error", "median_error": "median relative error", "tau": "Kendall's τ"}


def recovery(study: Study) -> None:
    rows: list[dict[str, Any]] = []
    with study.progress("Runs", 2 * study["runs"]) as bar:
        for trigger, number in product(TRIGGERS, range(study["runs"])):
            truth = synthetic(study, seed := study.seed + number, trigger)
            trace = simulate(truth, max_events=study["events"][-1] + study["test_events"], seed=seed)
            test = trace.window(start=trace.time[-study["test_events"]])
            options: dict[str, Any] = {**_KNOWN, "trigger": trigger, "device": study.device}
            for events in study["events"]:
                training = trace.window(end=trace.time[events - 1])
                found = fit(training, "paper", **options).model.weights()
                row = {"trigger": trigger, "run": number, "events": events}
                for name, model in (("test", fit(training, "paper", prior=1, **options).model), ("true", truth)):
                    row[f"{name}_log_likelihood"] = (
                        held_out_likelihood(model, test)["test_log_likelihood"] / study["test_events"]
                    )
                for name, weights in truth.weights().items():
                    true, estimate = weights.detach().numpy(), found[name].detach().cpu().numpy()
                    error, tau = np.abs(estimate / true - 1), scipy.stats.kendalltau(true, estimate).statistic
                    rows.append(
                        {
                            **row,
                            "weight": name,
                            "relative_mae": error.mean(),
                            "median_error": np.median(error),
                            "tau": tau,
                        }
                    )
            bar.update()
    table = (
        pl.DataFrame(rows)
        .fill_nan(None)
        .drop("run")
        .group_by("trigger", "weight", "events", maintain_order=True)
        .mean()
    )
    study.write("recovery", table)
    with study.figure(2, 4, (3.6, 3.0)) as axes:
        for row_of_axes, trigger in zip(axes, TRIGGERS, strict=True):
            for index, part in enumerate(table.filter(trigger=trigger).partition_by("weight")):
                for ax, (name, label) in zip(row_of_axes, _ERRORS.items(), strict=False):
                    ax.plot(part["events"] / 1000, part[name], label=part["weight"][0], **series(index, True))
                    ax.set(ylabel=label, yscale="log" if name == "relative_mae" else "linear")
            for index, (name, label) in enumerate((("test", "fitted, prior=1"), ("true", "true weights"))):
                row_of_axes[3].plot(part["events"] / 1000, part[f"{name}_log_likelihood"], label=label, **series(index))
            row_of_axes[3].set(ylabel="test log-likelihood (nats per event)")
            for ax in row_of_axes:
                ax.set(xlabel="training events (thousands)", title=f"trigger: {trigger}")
            for ax in row_of_axes[2:]:
                ax.legend(loc="lower right")


def prediction(study: Study) -> None:
    seed, rows = study.seed, []
    models: dict[str, dict[str, Any]]
    if study.read_trace is not None:
        traces, models = [study.read_trace()], {"paper": {"background": True}, "rich": {}}
    else:
        traces = [
            simulate(synthetic(study, seed + n), max_events=study["events"], seed=seed + n)
            for n in range(study["runs"])
        ]
        models = {"paper": {**_KNOWN, "trigger": "own"}, "rich": {}}
    with study.progress("Evaluations", len(traces) * len(models)) as bar:
        for trace, (name, options) in product(traces, models.items()):
            settings = study.evaluation | {"curve": study["curve"], "baselines": name == "paper"}
            found = evaluate(trace, name, prior=1, seed=seed, device=study.device, **settings, **options)
            for task, (point, curve) in product(("link", "activity"), enumerate(reversed(found.curve.to_dicts()))):
                for method, scores in found.metrics[task].items():
                    ours = method == "coevolve"
                    values = {
                        m: curve.get(f"{task}_{m}") if ours else scores[m] for m in ("average_rank", "top1", "mrr")
                    }
                    if ours or not point:
                        rows.append(
                            {
                                "task": task,
                                "method": name if ours else method,
                                "point": point,
                                "events": curve["training_events"],
                                **values,
                            }
                        )
            bar.update()
    table = (
        pl.DataFrame(rows, infer_schema_length=None)
        .group_by("task", "method", "point", maintain_order=True)
        .mean()
        .drop("point")
    )
    study.write("prediction", table)
    with study.figure(2, 3, (4.2, 3.2)) as axes:
        for row_of_axes, part in zip(axes, table.partition_by("task"), strict=True):
            for ax, (metric, label) in zip(
                row_of_axes, (("average_rank", "average rank"), ("top1", "top-1"), ("mrr", "MRR")), strict=True
            ):
                for index, method in enumerate(part.drop_nulls().partition_by("method")):
                    if method["method"][0] in models:
                        ax.plot(
                            method["events"] / 1000, method[metric], label=method["method"][0], **series(index, True)
                        )
                    else:
                        ax.axhline(method[metric][0], label=method["method"][0], **series(index))
                ax.set(xlabel="training events (thousands)", ylabel=label, title=f"{part['task'][0]} task")
            if part.drop_nulls().height:
                row_of_axes[2].legend(loc="center left", bbox_to_anchor=(1, 0.5))
