"""The manual's examples run, and its links and reference are whole."""

import json
import re
import runpy
import shlex

import pytest
from command import coevolve
from helpers import ROOT, paper, random_edges

import coevolve_torch as ct
from coevolve_torch.cli.schema import defaults, is_open

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    monkeypatch.setattr(ct.datasets, "github2013", ct.datasets.example)  # scripts/check-wheel uses the real one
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


def test_the_notebook_is_the_tutorial():
    tool = runpy.run_path(str(ROOT / "scripts/manual/tutorial.py"))
    page, notebook = (tool["PAGE"].with_suffix(end).read_text(encoding="utf-8") for end in (".md", ".ipynb"))
    assert tool["notebook"](page) == notebook, "Run scripts/manual/tutorial.py."


def test_the_reference_names_every_key_and_function():
    listed = set(re.findall(r"`([\w.]+)`", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    assert {key for key in defaults() if not is_open(key)} | set(ct.__all__) <= listed
