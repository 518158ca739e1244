"""Run docs/tutorial.md, and write its outputs, its figures and its notebook afresh.

The page is the source. A `text` block after a `python` block is what that printed, and an image after it what it drew.
"""

import argparse
import base64
import contextlib
import io
import json
import re
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import coevolve_torch as ct

PAGE = Path(__file__).resolve().parents[2] / "docs/tutorial.md"
CELL = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<printed>.*?)```\n)?(?P<image>\n!\[[^\]]*\]\((?P<figure>[^)]*)\)\n)?",
    re.DOTALL,
)


def run(text: str, figures: Path) -> str:
    """The page with today's outputs. Its figures go under `figures`, and its own files to the working folder."""
    names: dict[str, Any] = {"__name__": "tutorial"}

    def rerun(cell: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(cell["code"], names)
        assert bool(plt.get_fignums()) == bool(cell["figure"]), f"A figure and an image must pair up:\n{cell['code']}"
        if cell["figure"]:
            (figures / cell["figure"]).parent.mkdir(exist_ok=True)
            plt.savefig(figures / cell["figure"], dpi=110, bbox_inches="tight")
            plt.close("all")
        output = f"\n```text\n{printed.getvalue()}```\n" * bool(printed.getvalue())
        return f"```python\n{cell['code']}```\n{output}{cell['image'] or ''}"

    return CELL.sub(rerun, text)


def notebook(text: str) -> str:
    """It stands alone: the figures are inside it, and links to other pages are plain words."""
    cells: list[dict[str, Any]] = []

    def prose(words: str) -> None:
        if words := re.sub(r"!?\[([^\]]*)\]\([^)]*\)", lambda link: link[1] * (link[0][0] != "!"), words).strip():
            cells.append({"cell_type": "markdown", "source": words})

    done = 0
    for count, cell in enumerate(CELL.finditer(text), 1):
        prose(text[done : cell.start()])
        outputs: list[dict[str, Any]] = []
        if cell["printed"]:
            outputs.append({"output_type": "stream", "name": "stdout", "text": cell["printed"]})
        if cell["figure"]:
            image = base64.b64encode((PAGE.parent / cell["figure"]).read_bytes()).decode()
            outputs.append({"output_type": "display_data", "metadata": {}, "data": {"image/png": image}})
        code = cell["code"].rstrip()
        cells.append({"cell_type": "code", "execution_count": count, "source": code, "outputs": outputs})
        done = cell.end()
    prose(text[done:])
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    numbered = [{"id": f"cell-{number}", "metadata": {}, **cell} for number, cell in enumerate(cells)]
    whole = {"nbformat": 4, "nbformat_minor": 5, "metadata": kernel, "cells": numbered}
    return json.dumps(whole, indent=1, ensure_ascii=False) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copy", type=Path, help="a folder with the trace's tables, to use in place of the download")
    parser.add_argument("--check", action="store_true", help="only run it, and change no page")
    given = parser.parse_args()
    if given.copy:
        trace = ct.read_trace(given.copy)
        ct.datasets.github2013 = lambda: trace
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        text = run(PAGE.read_text(encoding="utf-8"), Path(scratch) if given.check else PAGE.parent)
    if not given.check:
        PAGE.write_text(text, encoding="utf-8")
        PAGE.with_suffix(".ipynb").write_text(notebook(text), encoding="utf-8")


if __name__ == "__main__":
    main()
