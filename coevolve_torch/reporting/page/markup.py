"""The report as one page that opens offline, with no script in it."""

import base64
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.loading import AnyModel
from coevolve_torch.questions.influence.result import Influence
from coevolve_torch.reporting.page import outline
from coevolve_torch.reporting.page.data import ReportData, RunData, Tables, tables_in
from coevolve_torch.reporting.page.panels import Panel
from coevolve_torch.reporting.plots.style import as_svg, drawing, panels
from coevolve_torch.support.files import read_json, write_text
from coevolve_torch.trace.trace import Trace

if TYPE_CHECKING:
    from coevolve_torch.reporting.tensorboard import TensorBoardLog

TITLE = "<title>COEVOLVE report</title>"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 62rem; margin: auto;
  padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 } h3 { font-size: 1.05rem; margin: 0 0 .3rem; color: #00578a }
h4 { font-size: .95rem; margin: 0 } p { margin: .4rem 0 } .answer { font-size: 1.15rem; font-weight: 600 }
.grid { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: 1rem 2rem }
section, details { border-top: 1px solid #d5dce3; padding: 1rem 0 } summary { cursor: pointer; font-weight: 600 }
.notice { background: #fff4d6; padding: .6rem .9rem; border-radius: .4rem }
figure { margin: 0; max-width: 30rem } img { width: 100% } figcaption { font-size: .9rem } .quiet { color: #555 }
.scroll { overflow-x: auto } table { border-collapse: collapse; overflow-wrap: normal; font-size: .9rem }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: left; white-space: nowrap }
"""
_WORDS = (
    "A user retweets or follows a source. Her followees are those whom she follows, and she is exposed to a source "
    "when one of them retweets it."
)


def write_report(
    folder: Path,
    target: Path,
    model: AnyModel | None,
    trace: Trace,
    influence: Influence | None = None,
    tensorboard: "TensorBoardLog | None" = None,
) -> None:
    """Report on the run in `folder`. The figures also go to `tensorboard`."""
    metrics = read_json(folder / "metrics.json")
    write_text(target, page(metrics, tables_in(folder, metrics.get("files", ())), model, trace, influence, tensorboard))


def page(
    metrics: dict[str, Any],
    tables: Tables,
    model: AnyModel | None,
    trace: Trace,
    influence: Influence | None = None,
    tensorboard: "TensorBoardLog | None" = None,
) -> str:
    found = RunData(metrics, tables, trace, influence)
    if isinstance(model, Model):
        found = ReportData(metrics, tables, model, trace, influence)
    about, *notices = outline.lead(found, None if model is None else model.name)
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8">{TITLE}<link rel="icon" href="data:,">',
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style>',
        f"<h1>COEVOLVE report</h1><p>{escape(about)}</p>{_lines(notices, 'notice')}<p class=quiet>{_WORDS}</p>",
        "<h2>Answers</h2>",
    ]
    with drawing():
        for title, lines, drawn, _ in outline.questions(found):
            figures = [_figure(panel, tensorboard) for panel in drawn]
            answered = bool(figures) or len(lines) == 1
            text = f"<div><h3>{escape(title)}</h3>{_lines(lines[:answered], 'answer')}{_lines(lines[answered:])}</div>"
            parts.append(f"<section class=grid>{text}{''.join(figures)}</section>")
        folded = []
        for title, lines, drawn, table in outline.details(found, model is not None and not isinstance(model, Model)):
            figures = [_figure(panel, tensorboard) for panel in drawn]
            if figures or table is not None:
                body = (
                    f"{_lines(lines)}<div class=grid>{''.join(figures)}</div>{'' if table is None else _table(table)}"
                )
                folded.append(f"<details><summary>{escape(title)}</summary>{body}</details>")
    return "\n".join([*parts, *["<h2>Details</h2>"] * bool(folded), *folded, "</html>\n"])


def _lines(lines: list[str], look: str = "") -> str:
    return "".join(f"<p{f' class={look}' * bool(look)}>{escape(line)}</p>" for line in lines)


def _figure(panel: Panel, tensorboard: "TensorBoardLog | None") -> str:
    figure, axes = panels(size=(4.6, 2.9))
    panel.draw(ax=axes[0, 0])
    image = base64.b64encode(as_svg(figure)).decode()
    if tensorboard is not None:
        figure.set_layout_engine("none")  # it is laid out already
        tensorboard.figure(panel.title, figure)
    return (
        f"<figure><h4>{escape(panel.title)}</h4>"
        f'<img alt="{escape(panel.title)}" src="data:image/svg+xml;base64,{image}">'
        f"<figcaption>{escape(panel.finding)} <span class=quiet>{escape(panel.key)}</span></figcaption></figure>"
    )


def _table(table: pl.DataFrame) -> str:
    def cell(name: str, value: Any) -> str:
        if isinstance(value, float) and name == "share":
            return f"{value:.1%}"
        if isinstance(value, float) and name.startswith("p_value") and value < 0.001:
            return "&lt;0.001"
        if isinstance(value, float) and value.is_integer() and abs(value) > 1:
            return f"{value:,.0f}"
        if isinstance(value, float):
            return f"{value:,.1f}" if abs(value) >= 10 else f"{value:.3f}"
        return "–" if value is None else escape(str(value))

    head = "".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in table.columns)
    rows = ("".join(f"<td>{cell(*pair)}</td>" for pair in row.items()) for row in table.iter_rows(named=True))
    return f"<div class=scroll><table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"
