"""`report`: the command's report, from results in Python."""

import os
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import polars as pl

from coevolve_torch.fitting.multiplicative.neural_fit import NeuralFit
from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.settings import history_table
from coevolve_torch.models.loading import AnyModel
from coevolve_torch.questions.diagnostics.overview import overview
from coevolve_torch.questions.effects.result import Effects, effects_together
from coevolve_torch.questions.forecasting.backtest import Backtest
from coevolve_torch.questions.forecasting.forecast import Forecast
from coevolve_torch.questions.influence.result import Influence
from coevolve_torch.questions.prediction.evaluate import Evaluation
from coevolve_torch.reporting.page.markup import page
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike, write_text
from coevolve_torch.trace.trace import Trace

_KINDS = (Trace, FitResult, NeuralFit, AnyModel, Evaluation, Influence, Effects, Forecast, Backtest)


@dataclass(frozen=True, repr=False)
class Report:
    """The page, and where it was written."""

    html: str
    path: Path | None = None

    def __repr__(self) -> str:
        return "Report, not saved; pass path= to write it" if self.path is None else f"Report: {self.path}"

    def _repr_html_(self) -> str:
        return f'<iframe sandbox srcdoc="{escape(self.html)}" style="width:100%;height:50rem;border:0"></iframe>'


def report(*results: Any, path: PathLike | None = None, overwrite: bool = False) -> Report:
    """One page that answers in plain words, with figures. It opens offline, and shows itself in a notebook.

    It always tests for influence, and with a model it checks the fit. Each further result adds its question.

    Args:
        *results: In any order: a trace, a model, and what `fit`, `influence`, `effects`, `evaluate`, `forecast` and
            `backtest` return. The trace can be left out beside the result of `fit`. A last one that is text is the
            path.
        path: The HTML file to write, if any.
        overwrite: Replace that file if it exists.

    Returns:
        The report, with its `html` and its `path`.

    Examples:
        >>> ct.report(ct.datasets.example(), path="report.html")
    """
    if path is None and results and isinstance(results[-1], str | os.PathLike):
        *given, path = results
        results = tuple(given)
    if strange := [type(one).__name__ for one in results if not isinstance(one, _KINDS)]:
        raise CoevolveError(
            f"A report cannot show a {strange[0]}. Pass a trace, a model, or the results of our functions."
        )
    target = None if path is None else Path(path).expanduser()
    if target is not None and target.exists() and not overwrite:
        raise CoevolveError(f"{target} exists already. Choose another path, or pass overwrite=True.")

    def first(kind: Any) -> Any:
        return next((one for one in results if isinstance(one, kind)), None)

    evaluation, trace = first(Evaluation), first(Trace)
    fitted = first(FitResult | NeuralFit) or (evaluation and evaluation.fit)
    if trace is None and first(FitResult | NeuralFit) is None:
        raise CoevolveError("A report needs the events too. Pass the trace, as in report(trace, model).")
    trace = fitted.trace if trace is None else trace
    model = first(AnyModel) or (fitted and fitted.model) or (evaluation and evaluation.model)
    metrics, tables = _as_a_run(results, trace, fitted)
    html = page(metrics, tables.get, model, trace, first(Influence))
    if target is not None:
        write_text(target, html)
    return Report(html, target)


def _as_a_run(
    results: tuple[Any, ...], trace: Trace, fitted: FitResult | NeuralFit | None
) -> tuple[dict[str, Any], dict[str, pl.DataFrame]]:
    """The metrics and tables that the command would have written."""
    metrics: dict[str, Any] = {"task": "report", "converged": None, "data": overview(trace), "notes": []}
    tables = {}
    if fitted is not None:
        metrics |= {"converged": fitted.converged, "notes": list(fitted.notes)}
        tables["history"] = history_table(fitted.history)
    if effects := {one.process: one for one in results if isinstance(one, Effects)}:
        metrics["effects"], tables["effects"] = effects_together(effects)
    for one in results:
        if isinstance(one, Evaluation):
            metrics |= one.metrics | {"notes": metrics["notes"] + one.notes}
            tables |= {"scores": one.table()} | ({"curve": one.curve} if one.curve.height > 1 else {})
        elif isinstance(one, Forecast):
            metrics["forecast"], tables["forecast"] = one.metrics(), one.users
        elif isinstance(one, Backtest):
            metrics["backtest"] = one.metrics()
            tables |= {"backtest": one.table, "backtest_summary": one.summary}
    return metrics, tables
