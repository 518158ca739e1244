"""The tutorial as a notebook. It stands alone: the figures are inside it, and links to other pages are plain words."""

import base64
import json
import re
from typing import Any

from cells import CELL, TUTORIAL

NOTEBOOK = TUTORIAL.with_suffix(".ipynb")
_IMAGE = re.compile(r"!\[[^\]]*\]\([^)]*\)")
_LINK = re.compile(r"\[([^\]]*)\]\([^)]*\)")
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def notebook(text: str) -> str:
    """The notebook's JSON, for this text of the tutorial."""
    cells = []
    prose_start = 0
    for number, cell in enumerate(CELL.finditer(text), 1):
        cells += _prose_cells(text[prose_start : cell.start()])
        cells.append(_code_cell(cell, number))
        prose_start = cell.end()
    cells += _prose_cells(text[prose_start:])
    numbered = [{"id": f"cell-{number}", "metadata": {}, **cell} for number, cell in enumerate(cells)]
    whole = {"nbformat": 4, "nbformat_minor": 5, "metadata": {"kernelspec": _KERNEL}, "cells": numbered}
    return json.dumps(whole, indent=1, ensure_ascii=False) + "\n"


def _prose_cells(markdown: str) -> list[dict[str, Any]]:
    """One cell, or none if there are no words."""
    words = _LINK.sub(r"\1", _IMAGE.sub("", markdown)).strip()
    return [{"cell_type": "markdown", "source": words}] if words else []


def _code_cell(cell: re.Match[str], number: int) -> dict[str, Any]:
    outputs: list[dict[str, Any]] = []
    if cell["printed"]:
        outputs.append({"output_type": "stream", "name": "stdout", "text": cell["printed"]})
    if cell["figure"]:
        image = base64.b64encode((TUTORIAL.parent / cell["figure"]).read_bytes()).decode()
        outputs.append({"output_type": "display_data", "metadata": {}, "data": {"image/png": image}})
    return {"cell_type": "code", "execution_count": number, "source": cell["code"].rstrip(), "outputs": outputs}
