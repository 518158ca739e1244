"""A page's Python examples, and the outputs that it shows for them.

The page is the source. A `text` block right after a `python` block is what that printed, and an image after those is
what it drew.
"""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib.pyplot as plt

import coevolve_torch as ct

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"

CELL = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<printed>.*?)```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<figure>[^)]*)\)\n)?",
    re.DOTALL,
)
_BLOCK = re.compile(r"^ *```(?P<language>\w*)\n(?P<body>.*?)^ *```$", re.DOTALL | re.MULTILINE)
_INPUT_LANGUAGES = ("python", "sh", "console", "bash", "yaml", "toml", "csv", "math")
_PROMPT = re.compile(r"^(\$|>>>) ", re.MULTILINE)


def shows_outputs(text: str) -> bool:
    return any(cell["printed"] is not None for cell in CELL.finditer(text))


def needs_the_real_trace(text: str) -> bool:
    return any("datasets.github2013" in cell["code"] for cell in CELL.finditer(text))


def uncompared_outputs(text: str) -> list[str]:
    """The blocks that are neither plainly input, nor the output of a Python example."""
    compared = {cell.start("printed") for cell in CELL.finditer(text)}
    found = []
    for block in _BLOCK.finditer(text):
        is_input = block["language"] in _INPUT_LANGUAGES and not _PROMPT.search(block["body"])
        if not is_input and block.start("body") not in compared:
            found.append(block["body"])
    return found


def rerun(page: Path, real_trace: Path | None = None, redraw: bool = False) -> str:
    """The page with today's outputs. Its examples run in an empty folder, as far as the last that shows an output.

    The tutorial shows all that is printed, and another page only what it has a `text` block for. `real_trace` is a
    folder to read in place of downloading github2013. With `redraw`, the tutorial's figures are written afresh.
    """
    text = page.read_text(encoding="utf-8")
    is_tutorial = page == TUTORIAL
    last_output = max(cell.start("printed") for cell in CELL.finditer(text))
    names: dict[str, Any] = {"__name__": "example"}

    def with_output(cell: re.Match[str]) -> str:
        if cell.start() > last_output and not is_tutorial:
            return cell[0]
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(cell["code"], names)
        if is_tutorial:
            _keep_figure(cell, redraw)
        plt.close("all")
        printed = stream.getvalue()
        is_shown = bool(printed) if is_tutorial else cell["printed"] is not None
        output = f"\n```text\n{printed}```\n" if is_shown else ""
        return f"```python\n{cell['code']}```\n{output}{cell['image'] or ''}"

    plt.switch_backend("agg")
    with _in_place_of_download(real_trace), tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return CELL.sub(with_output, text)


def _keep_figure(cell: re.Match[str], redraw: bool) -> None:
    has_drawn = bool(plt.get_fignums())
    assert has_drawn == bool(cell["figure"]), f"A figure and an image must pair up:\n{cell['code']}"
    if has_drawn:
        target = TUTORIAL.parent / cell["figure"] if redraw else io.BytesIO()
        plt.savefig(target, dpi=110, bbox_inches="tight")


@contextlib.contextmanager
def _in_place_of_download(folder: Path | None) -> Iterator[None]:
    if folder is None:
        yield
        return
    with mock.patch.object(ct.datasets, "github2013", return_value=ct.read_trace(folder)):
        yield
