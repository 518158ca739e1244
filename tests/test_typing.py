"""Editors and type checkers see the public interface."""

import ast
import inspect
from dataclasses import fields

from helpers import ROOT, python

import coevolve_torch as ct
from coevolve_torch.fitting.fit import FitKeywords
from coevolve_torch.models.additive.options import ModelKeywords, ModelOptions
from coevolve_torch.storage.opening import ReadingOptions


def test_mypy_reports_a_misspelt_option_and_a_wrong_attribute(tmp_path):
    lines = [
        "import coevolve_torch as ct",
        "result = ct.fit(ct.read_trace('events.csv'), 'paper', retweet_decay=1.0)",
        "print(result.gap, ct.evaluate(result.trace, prior=1, tol=1e-3).table(), ct.figures.qq)",
        "ct.fit(result.trace, retwet_decay=1.0)",
        "result.convergd",
        "ct.fitt",
    ]
    (tmp_path / "mine.py").write_text("\n".join(lines))
    options = ["--config-file", ROOT / "pyproject.toml", "--cache-dir", ROOT / ".mypy_cache"]
    found = python("-m", "mypy", *options, "mine.py", cwd=tmp_path).stdout
    assert {line.split(":")[1] for line in found.splitlines() if ": error:" in line} == {"4", "5", "6"}, found


def test_the_typed_names_are_the_lazy_ones():
    block = next(node for node in ast.parse(inspect.getsource(ct)).body if isinstance(node, ast.If))
    assert sorted(alias.asname for line in block.body for alias in line.names) == ct.__all__


def test_the_typed_keywords_are_the_real_ones():
    assert set(ModelKeywords.__annotations__) == {field.name for field in fields(ModelOptions)}
    of_fit = set(inspect.signature(ct.fit).parameters) - {"trace", "model", "seed", "options"}
    assert set(FitKeywords.__annotations__) == of_fit | set(ModelKeywords.__annotations__)
    assert set(ReadingOptions.__annotations__) == set(inspect.signature(ct.read_trace).parameters) - {"events", "edges"}
