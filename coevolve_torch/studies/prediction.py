"""How the models' rankings compare with the baselines', and improve with more training events."""

from collections.abc import Collection, Iterator
from itertools import product
from typing import Any

import polars as pl

from coevolve_torch.questions.prediction.evaluate import Evaluation, evaluate
from coevolve_torch.reporting.plots.style import series
from coevolve_torch.simulation.simulate import simulate
from coevolve_torch.studies.study import KNOWN_DECAYS, Study, synthetic
from coevolve_torch.support.progress import Progress

_TASKS = ("link", "activity")
_MEASURES = {"average_rank": "average rank", "top1": "top-1", "mrr": "MRR"}


def prediction(study: Study) -> None:
    """Evaluate `paper` and `rich` on the study's trace, or else on simulated ones, and average over those."""
    if study.read_trace is not None:
        traces = [study.read_trace()]
        paper_options: dict[str, Any] = {"background": True}
    else:
        seeds = range(study.seed, study.seed + study["runs"])
        traces = [simulate(synthetic(study, seed), max_events=study["events"], seed=seed) for seed in seeds]
        paper_options = {**KNOWN_DECAYS, "trigger": "own"}
    models = {"paper": paper_options, "rich": {}}

    rows: list[dict[str, Any]] = []
    with Progress("Evaluations", len(traces) * len(models)) as progress:
        for trace, (model, options) in product(traces, models.items()):
            # The baselines are the same beside either model, so they are run once.
            settings = study.evaluation | {"curve": study["curve"], "baselines": model == "paper"}
            found = evaluate(trace, model, prior=1, seed=study.seed, device=study.device, **settings, **options)
            rows += _rows(model, found)
            progress.advance()
    runs = pl.DataFrame(rows, infer_schema_length=None)
    table = runs.group_by("task", "method", "point", maintain_order=True).mean().drop("point")
    study.write("prediction", table)
    with study.figure(len(_TASKS), len(_MEASURES)) as axes:
        for row_of_axes, of_task in zip(axes, table.partition_by("task"), strict=True):
            _draw(row_of_axes, of_task, models)


def _rows(model: str, found: Evaluation) -> Iterator[dict[str, Any]]:
    """The model at each point of its learning curve, and the baselines at point 0, which has all training events."""
    curve = found.curve.reverse().to_dicts()
    for task, (point, on_curve) in product(_TASKS, enumerate(curve)):
        place = {"point": point, "events": on_curve["training_events"]}
        for method, scores in found.metrics[task].items():
            if method == "coevolve":
                values = {measure: on_curve.get(f"{task}_{measure}") for measure in _MEASURES}
                yield {"task": task, "method": model, **place, **values}
            elif point == 0:
                values = {measure: scores[measure] for measure in _MEASURES}
                yield {"task": task, "method": method, **place, **values}


def _draw(axes: Any, table: pl.DataFrame, models: Collection[str]) -> None:
    """One task's row of panels. A model is a curve, and a baseline is a level."""
    by_method = table.drop_nulls().partition_by("method")
    for ax, (measure, label) in zip(axes, _MEASURES.items(), strict=True):
        for index, rows in enumerate(by_method):
            method = rows["method"][0]
            if method in models:
                ax.plot(rows["events"] / 1000, rows[measure], label=method, **series(index, True))
            else:
                ax.axhline(rows[measure][0], label=method, **series(index))
        ax.set(xlabel="training events (thousands)", ylabel=label, title=f"{table['task'][0]} task")
    if by_method:
        axes[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
