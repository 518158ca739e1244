"""The report as one page that opens offline, with no script in it."""

import base64
from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from coevolve_torch.models.interface import RATES, EventModel
from coevolve_torch.questions.influence.result import Influence
from coevolve_torch.reporting.page import outline
from coevolve_torch.reporting.page.data import ReportData, RunData, Tables, tables_in
from coevolve_torch.reporting.page.parts import Panel, Part
from coevolve_torch.reporting.page.sections import scope
from coevolve_torch.reporting.plots.style import as_svg, drawing, panels
from coevolve_torch.support.files import read_json, write_text
from coevolve_torch.support.messages import for_command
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
.scroll { overflow-x: auto; margin-top: 1rem }
table { border-collapse: collapse; overflow-wrap: normal; font-size: .9rem }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: left }
th { vertical-align: bottom } td { white-space: nowrap }
"""
_HEAD = (
    f'<!doctype html><html lang="en"><meta charset="utf-8">{TITLE}<link rel="icon" href="data:,">\n'
    f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style>'
)
_FIGURE_INCHES = (4.6, 2.9)  # at which its text is about as large as the caption's


def write_report(
    folder: Path,
    target: Path,
    model: EventModel | None,
    trace: Trace,
    influence: Influence | None = None,
    tensorboard: "TensorBoardLog | None" = None,
) -> None:
    """Report on the run in `folder`. The figures also go to `tensorboard`."""
    metrics = read_json(folder / "metrics.json")
    tables = tables_in(folder, metrics.get("files", ()))
    write_text(target, page(metrics, tables, model, trace, influence, tensorboard, spell=for_command))


def page(
    metrics: dict[str, Any],
    tables: Tables,
    model: EventModel | None,
    trace: Trace,
    influence: Influence | None = None,
    tensorboard: "TensorBoardLog | None" = None,
    spell: Callable[[str], str] = str,
) -> str:
    """The HTML. `spell` gives the settings that an answer names their spelling; by default Python's."""
    run = RunData(metrics, tables, trace, influence)
    if model is not None and model.can(RATES):
        run = ReportData(metrics, tables, model, trace, influence)
    in_epochs = model is not None and model.stops_early

    blocks = [
        _HEAD,
        "<h1>COEVOLVE report</h1>",
        _paragraphs([scope.about(run, None if model is None else model.name)]),
        _paragraphs(scope.samples(run), look="notice"),
        _paragraphs([scope.VOCABULARY], look="quiet"),
        "<h2>Answers</h2>",
    ]
    with drawing():
        blocks += [_answer(part, spell, tensorboard) for part in outline.questions(run)]
        details = [part for part in outline.details(run, in_epochs) if part.panels or part.table is not None]
        if details:
            blocks.append("<h2>Details</h2>")
            blocks += [_folded(part, tensorboard) for part in details]
    return "\n".join([*blocks, "</html>\n"])


def _answer(part: Part, spell: Callable[[str], str], tensorboard: "TensorBoardLog | None") -> str:
    lines = [spell(line) for line in part.lines]
    is_a_list = not part.panels and len(lines) > 1  # of equals, so that none stands out
    text = _paragraphs(lines) if is_a_list else _paragraphs(lines[:1], look="answer") + _paragraphs(lines[1:])
    figures = "".join(_figure(panel, tensorboard) for panel in part.panels)
    return f"<section class=grid><div><h3>{escape(part.title)}</h3>{text}</div>{figures}</section>"


def _folded(part: Part, tensorboard: "TensorBoardLog | None") -> str:
    figures = "".join(_figure(panel, tensorboard) for panel in part.panels)
    table = "" if part.table is None else _table(part.table, part.percentages)
    body = f"{_paragraphs(part.lines)}<div class=grid>{figures}</div>{table}"
    return f"<details><summary>{escape(part.title)}</summary>{body}</details>"


def _paragraphs(lines: Sequence[str], look: str | None = None) -> str:
    opening = "<p>" if look is None else f"<p class={look}>"
    return "".join(f"{opening}{escape(line)}</p>" for line in lines)


def _figure(panel: Panel, tensorboard: "TensorBoardLog | None") -> str:
    figure, axes = panels(size=_FIGURE_INCHES)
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


def _table(table: pl.DataFrame, percentages: Sequence[str]) -> str:
    rows = ["".join(f"<th>{escape(name)}</th>" for name in table.columns)]
    for row in table.iter_rows(named=True):
        cells = [_cell(value, is_share=name in percentages) for name, value in row.items()]
        rows.append("".join(f"<td>{escape(cell)}</td>" for cell in cells))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<div class=scroll><table>{body}</table></div>"


def _cell(value: Any, is_share: bool) -> str:
    if value is None:
        return "–"
    if not isinstance(value, float):
        return str(value)
    if is_share:
        return f"{value:.1%}"
    if value.is_integer() and abs(value) > 1:  # a count, as a stored table's numbers are all floats
        return f"{value:,.0f}"
    return f"{value:,.1f}" if abs(value) >= 10 else f"{value:.3f}"
