"""The manual's examples run and print what it shows, and its links and reference are whole."""

import json
import re
import shlex
import sys

import pytest
from command import coevolve
from helpers import ROOT, SHARED, needs_reference_data, paper, random_edges

import coevolve_torch as ct
from coevolve_torch.cli.schema import defaults, is_open

sys.path.append(str(ROOT / "scripts/manual"))

from cells import PAGES, TUTORIAL, needs_the_real_trace, rerun, shows_outputs, uncompared_outputs
from comparison import agree, differences
from notebook import NOTEBOOK, notebook

REMEDY = "Run scripts/manual/outputs.py."


def write_capture(trace, path):
    with open(path, "w", encoding="utf-8") as file:
        for number, (time, kind, user, source) in enumerate(trace.to_polars()[:, :4].iter_rows()):
            collection, subject = {
                "tweet": ("feed.post", None),
                "retweet": ("feed.repost", {"uri": f"at://did:plc:{source}/app.bsky.feed.post/1"}),
                "follow": ("graph.follow", f"did:plc:{source}"),
            }[kind]
            commit = {"operation": "create", "collection": f"app.bsky.{collection}", "rkey": str(number)}
            line = {"did": f"did:plc:{user}", "time_us": int(1.78e15 + time * 3.6e9), "kind": "commit"}
            print(json.dumps(line | {"commit": commit | {"record": {"subject": subject}}}), file=file)


@pytest.mark.examples
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(ct.datasets, "github2013", ct.datasets.example)  # the test of outputs uses the real one
    ct.write_trace(trace := ct.simulate(paper(30), end=30, edges=random_edges(30, 3)), ".")
    write_capture(trace, "capture-1.jsonl")
    ct.draw_parameters(30).write_csv("params.csv")
    names = {"__name__": "example"}
    for language, block in re.findall(r"(?s)```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8")):
        if language == "python":
            exec(block, names)
        for line in block.splitlines() if language == "sh" else ():
            assert coevolve(*shlex.split(line)[1:], "report=false", "intervals=false")[0] == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]


def pages_with_outputs():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        if shows_outputs(text):
            marks = [needs_reference_data] if needs_the_real_trace(text) else []
            yield pytest.param(page, id=page.name, marks=marks)


@pytest.mark.examples
@pytest.mark.parametrize("page", list(pages_with_outputs()))
def test_shown_outputs_are_what_the_examples_print(page):
    """To the tolerance that scripts/manual/comparison.py states."""
    text = page.read_text(encoding="utf-8")
    real_trace = SHARED / "data/github2013" if needs_the_real_trace(text) else None
    found = differences(text, rerun(page, real_trace))
    assert not found, "\n\n".join([*found, REMEDY])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_output_is_shown_without_a_comparison(page):
    found = uncompared_outputs(page.read_text(encoding="utf-8"))
    assert not found, "Put an output in a `text` block right after its `python` block, and name an input's language."


def test_outputs_that_escape_the_comparison_are_noticed():
    example = "```python\nprint(1)\n```\n"
    assert not uncompared_outputs(f"{example}\n```text\n1\n```\n")
    for escaped in ("\nIt prints:\n\n```text\n1\n```\n", "\n```\n1\n```\n", "\n```console\n$ coevolve\n1\n```\n"):
        assert uncompared_outputs(example + escaped)
    assert uncompared_outputs("```sh\ncoevolve\n```\n\n```text\n1\n```\n")


def test_the_comparison_allows_rounding_and_no_more():
    shown = "│ 133 ┆ -8,073.47 ┆ 0.24 │ converged (1.5e-06)"
    assert agree(shown, "│ 133  ┆ -8,073.9 ┆ 0.25 │ converged (3e-07)")
    changes = {"133": "134", "-8,073.47": "8,073.47", "0.24": "0.26", "converged": "failed", "e-06": "e-03", ")": ") x"}
    assert not [old for old, new in changes.items() if agree(shown, shown.replace(old, new))]


def test_the_notebook_is_the_tutorial():
    assert notebook(TUTORIAL.read_text(encoding="utf-8")) == NOTEBOOK.read_text(encoding="utf-8"), REMEDY


def test_the_reference_names_every_key_and_function():
    listed = set(re.findall(r"`([\w.]+)`", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    assert {key for key in defaults() if not is_open(key)} | set(ct.__all__) <= listed
