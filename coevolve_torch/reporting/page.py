"""report.html: one file that opens offline, with no script in it."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import polars as pl
from matplotlib.axes import Axes

from coevolve_torch.data.clock import duration_text
from coevolve_torch.data.trace import Trace
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.parameters import parameter_table
from coevolve_torch.models.additive.weights import WeightTable
from coevolve_torch.models.loading import AnyModel
from coevolve_torch.questions.diagnostics.shares import is_seen
from coevolve_torch.questions.influence.breakdowns import FIXED_GROUPINGS
from coevolve_torch.questions.influence.result import Influence
from coevolve_torch.questions.prediction.tasks import RANKING_TASKS
from coevolve_torch.reporting import figures, influence_figures, relative_figures
from coevolve_torch.reporting.answers import answers
from coevolve_torch.reporting.backtest_figure import backtest_table
from coevolve_torch.reporting.report_data import ReportData, RunData
from coevolve_torch.reporting.style import as_svg, drawing, panels
from coevolve_torch.reporting.tensorboard import TensorBoardLog
from coevolve_torch.support.files import write_text

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 76rem; margin: auto;
  padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 } h3 { font-size: 1rem; margin: 0 0 .3rem } p { margin: .3rem 0 }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 1.2rem }
section { background: #f3f6f9; padding: .8rem 1rem; border-radius: .4rem }
figure { margin: 0 } img { width: 100% } figcaption p, .quiet { color: #555; font-size: .9rem }
.scroll { overflow-x: auto } table { border-collapse: collapse; overflow-wrap: normal; font-size: .9rem }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: left; white-space: nowrap }
"""
Panel = tuple[str, str, Callable[..., Axes]]  # a title, a caption, and what draws on `ax=`


def write_report(
    folder: Path,
    target: Path,
    model: AnyModel | None,
    trace: Trace,
    influence: Influence | None = None,
    tensorboard: TensorBoardLog | None = None,
) -> None:
    """Report on the run in `folder`. The figures also go to `tensorboard`."""
    found = (
        ReportData(folder, model, trace, influence) if isinstance(model, Model) else RunData(folder, trace, influence)
    )
    counts = (
        ", ".join(f"{count:,} {kind}s" for kind, count in found.trace.event_counts().items() if count) or "no events"
    )
    span = duration_text(found.trace, found.trace.duration)
    lead = f"{len(found.trace.ids):,} users over {span}: {counts}."
    if "effects" in found.metrics:
        drawn = list(_effects_panels(found))
    elif model is None or isinstance(model, Model):
        drawn = list((_backtest_panels if "backtest" in found.metrics else _influence_panels)(found))
    else:
        lead, drawn = f"The neural model on {lead}", list(_neural_panels(found))
    tables = {
        "Scores on the test events": found.table("scores"),
        "Means over the cuts": found.table("backtest_summary"),
        "Effects": found.table("effects"),
    }
    if isinstance(found, ReportData):
        lead = f"The {found.model.name} model on {lead}"
        if found.sample is not found.trace:
            lead += f" The model's shares and checks use the first {len(found.sample) - found.sample.history:,} events."
        drawn += _panels(found)
        tables["How the model divides the events"] = found.shares
    parts = [
        f"<h1>COEVOLVE report: {escape(str(found.metrics['task']))}</h1>",
        f"<p class=quiet>{escape(lead)}</p><h2>Answers</h2><div class=grid>",
    ]
    for question, lines in answers(found).items():
        parts.append(f"<section><h3>{question}</h3>{''.join(f'<p>{escape(line)}</p>' for line in lines)}</section>")
    parts.append("</div><h2>Figures</h2><div class=grid>")
    with drawing():
        for title, caption, draw in drawn:
            figure, axes = panels()
            draw(ax=axes[0, 0])
            image = base64.b64encode(as_svg(figure)).decode()
            parts.append(
                f"<figure><figcaption><h3>{escape(title)}</h3><p>{escape(caption)}</p></figcaption>"
                f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{image}"></figure>'
            )
            if tensorboard is not None:
                figure.set_layout_engine("none")  # it is laid out already
                tensorboard.figure(title, figure)
    parts.append("</div>")
    for title, table in tables.items():
        if table is not None:
            parts.append(f"<h2>{title}</h2>{_table(table)}")
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>COEVOLVE report</title>'
        '<link rel="icon" href="data:,">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style>'
    )
    write_text(target, "\n".join([head, *parts, "</html>\n"]))


def _backtest_panels(found: RunData) -> Iterator[Panel]:
    if (table := found.table("backtest")) is not None:
        for measure in table["measure"].unique(maintain_order=True):
            level = found.metrics["backtest"]["level"]
            caption = f"Each forecast knew only what came before it. Bars are {level:.0%} intervals."
            draw = partial(backtest_table, table, found.trace, found.metrics["backtest"]["horizon"], measure)
            yield measure.replace("_", " ").capitalize(), caption, draw


def _influence_panels(found: RunData) -> Iterator[Panel]:
    """A report on a model shows only the lags of follows; the rest belongs to the task `influence`."""
    for process, result in found.influence.processes().items():
        if isinstance(found, ReportData) and (process != "follow" or not result.lags.height):
            continue
        caption = "A common cause lifts both curves. Influence lifts only the one before. Bands are 90% intervals."
        yield f"Before and after a {process}", caption, partial(figures.lags, result, found.trace)
        if isinstance(found, ReportData) or result.verdict != "found":
            continue
        caption = "Distinct followees who retweeted the source within two half-lives."
        yield f"Voices before a {process}", caption, partial(influence_figures.voices, result)
        columns = [name for name in result.groups["by"].unique(maintain_order=True) if name not in FIXED_GROUPINGS]
        for title, by in {
            "the source's size and by time": list(FIXED_GROUPINGS),
            **{c: [c] for c in columns[:6]},
        }.items():
            caption = "With 90% intervals. The dotted line is the share overall."
            yield f"{process.capitalize()}s caused, by {title}", caption, partial(influence_figures.groups, result, by)


def _effects_panels(found: RunData) -> Iterator[Panel]:
    if (table := found.table("effects")) is not None:
        caption = "Thick bars are 95% intervals, and thin ones allow for one user's events being alike."
        for (process,), rows in table.group_by("process", maintain_order=True):
            yield f"Whom a user {process}s", caption, partial(figures.effects, rows)


def _neural_panels(found: RunData) -> Iterator[Panel]:
    yield from _prediction_panels(found)
    if (history := found.table("history")) is not None and history.height:
        caption = "How well it picks an event's source and user among rivals. Higher is better."
        yield "Training", caption, partial(relative_figures.training, history.rows())


def _prediction_panels(found: RunData) -> Iterator[Panel]:
    metrics = found.metrics
    for task in (task for task in RANKING_TASKS if task in metrics):
        yield (
            f"Prediction: {task}",
            "Against the baselines, with 95% intervals.",
            partial(figures.scores, metrics, task),
        )
    if (curve := found.table("curve")) is not None:
        yield "Learning curve", "The same test events, with less training.", partial(figures.learning_curve, curve)


def _panels(found: ReportData) -> Iterator[Panel]:
    model = found.model
    if (forecast := found.table("forecast")) is not None:
        for measure in ("new_followers", "retweets"):
            yield (
                f"Forecast of {measure.replace('_', ' ')}",
                "The leading users, with intervals.",
                partial(figures.forecasts, forecast, measure),
            )
    yield from _prediction_panels(found)
    if (history := found.table("history")) is not None:
        yield (
            "Convergence",
            "A bound on the distance from the best weights.",
            partial(figures.convergence, history.rows()),
        )
    shown = [term for term in model.terms if is_seen(term) and term.signal != "triadic"][:3]
    wide = model.name == "paper" and all(
        isinstance(t, WeightTable) and t.scale.shape == (t.owned, 1) for t in model.tables.values()
    )
    params = found.table("params", True if wide else pl.col("term").is_in([term.name for term in shown]))
    for term in shown:
        caption = "The largest; bars are 95% intervals."
        yield (
            f"Weights: {term.name}",
            caption,
            partial(figures.weights, parameter_table(model) if params is None else params, term.name),
        )
    yield "Kernels", "How the effect of seeing one post fades.", partial(figures.kernels, model, found.trace)
    yield (
        "Events and intensities",
        "Ticks are events, and lines the model's rates.",
        partial(figures.intensities, model, found.sample),
    )
    yield (
        "Cross-covariance",
        "A peak near 0 means that the two come together."
        + " The simulation is kept to the observed pace." * (model.fitted and len(found.traces) > 1),
        partial(figures.cross_covariance, found.traces),
    )
    yield "Q-Q plot", "A model that fits lies on the diagonal.", partial(figures.qq, found.residuals)
    early = " The simulation stopped early." * any(
        t.stop_reason == "max_events" and n == "simulated" for n, t in found.traces.items() if len(found.traces) > 1
    )
    yield "Degrees", f"Followers per user at the end.{early}", partial(figures.degrees, found.traces)
    for measure in ("size", "depth"):
        yield (
            f"Cascade {measure}",
            f"Parents that the log does not record are drawn from the model.{early}",
            partial(figures.cascades, found.cascades, measure),
        )


def _table(table: pl.DataFrame) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float) and value.is_integer() and abs(value) > 1:
            return f"{value:,.0f}"
        if isinstance(value, float):
            return f"{value:,.1f}" if abs(value) >= 10 else f"{value:.3f}"
        return "–" if value is None else escape(str(value))

    head = "".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in table.columns)
    rows = "".join(f"<tr>{''.join(f'<td>{cell(value)}</td>' for value in row)}</tr>" for row in table.iter_rows())
    return f"<div class=scroll><table><tr>{head}</tr>{rows}</table></div>"
