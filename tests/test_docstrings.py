"""Each public function documents its parameters, its result and an example, and the example runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest
from test_promises import supported_members

import coevolve_torch as ct


def public_functions():
    found = {name: getattr(ct, name) for name in ct.__all__}
    for owner in ("datasets", "figures"):
        found |= {f"{owner}.{name}": getattr(found[owner], name) for name in found[owner].__all__}
    for owner, members in supported_members().items():
        found |= {f"{owner}.{name}": getattr(found[owner], name, None) for name in members}
    built_by_users = (ct.Term, ct.Signal, ct.Schedule, ct.Scenario)
    return {name: thing for name, thing in found.items() if inspect.isfunction(thing) or thing in built_by_users}


FUNCTIONS = public_functions()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_documented(name):
    text, signature = inspect.getdoc(FUNCTIONS[name]) or "", inspect.signature(FUNCTIONS[name])
    assert set(re.findall(r"(?m)^    \**(\w+): ", text.partition("Returns:")[0])) == set(signature.parameters) - {
        "self"
    }
    assert ">>> " in text and (
        "Returns:" in text or signature.return_annotation is None or isinstance(FUNCTIONS[name], type)
    )


@pytest.mark.examples
@pytest.mark.parametrize("name", FUNCTIONS)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"ct": ct}
    for example in doctest.DocTestParser().get_examples(inspect.getdoc(FUNCTIONS[name])):
        if not example.options.get(doctest.SKIP):  # which those that download are
            exec(example.source, names)
    plt.close("all")
