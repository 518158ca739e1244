"""What all figures share: colours, labels, units and saving."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coevolve_torch.support.files import atomic

# Okabe and Ito's colours, which readers with any common colour blindness tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS, LINES, GREY = "os^Dvx+", ("-", "--", "-.", ":"), "#777777"


@contextmanager
def drawing() -> Iterator[None]:
    settings: Any = {
        "font.size": 9.5,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": 10,
        "legend.frameon": False,
        "legend.fontsize": 8.5,
        "svg.fonttype": "none",  # the browser draws the text, in whatever script
        "svg.hashsalt": "coevolve",
    }
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    return ax


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.2, 3.0)) -> tuple[Figure, Any]:
    """A figure that pyplot does not track, and its axes with shape (rows, columns)."""
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def series(index: int, markers: bool = False) -> dict[str, Any]:
    """A colour and a dash or marker, so that colour is never the only difference."""
    look = {"marker": MARKERS[index % 7], "markersize": 3.5} if markers else {"linestyle": LINES[index % 4]}
    return {"color": COLOURS[index % 7], **look}


def literal(text: str, width: int = 18) -> str:
    """A user's text for a label: shortened, and never read as mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return (text if len(text) <= width else f"{text[: width - 8]}…{text[-7:]}").replace("$", r"\$")


def empty(ax: Axes, reason: str) -> Axes:
    ax.text(0.5, 0.5, textwrap.fill(reason, 40), ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def as_svg(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None}, dpi=130)
    return buffer.getvalue()


def save_png(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)
