"""The manual's examples run, and its links and reference are whole."""

import re
import shlex

import polars as pl
import pytest
from command import coevolve
from helpers import ROOT, paper, random_edges

import coevolve_torch as ct
from coevolve_torch.cli.schema import defaults, is_open

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    ct.write_trace(ct.simulate(paper(30), end=30, edges=random_edges(30, 3)), ".")
    pl.DataFrame({"user": range(30), "age": range(30)}).write_csv("users.csv")
    ct.draw_parameters(30).write_csv("params.csv")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for language, block in re.findall(r"(?s)```(python|sh)\n(.*?)```", text):
        if language == "python":
            exec(block, names)
        for line in block.splitlines() if language == "sh" else ():
            assert coevolve(*shlex.split(line)[1:], "report=false", "intervals=false")[0] == 0, line
    assert all((page.parent / target).exists() for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text))


def test_the_reference_names_every_key_and_function():
    listed = set(re.findall(r"`([\w.]+)`", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    assert {key for key in defaults() if not is_open(key)} | set(ct.__all__) <= listed
