"""What the command shows: warnings once, settings in its own spelling, and bars on a terminal alone."""

import contextlib
import io
import json
import warnings

import pytest
from command import PAPER, QUICK, coevolve, run
from helpers import paper

import coevolve_torch as ct
from coevolve_torch.cli.jobs.voice import Voice
from coevolve_torch.cli.steps import training
from coevolve_torch.support.errors import warn
from coevolve_torch.support.messages import Message, Setting

ADVICE = Message("Mind the rows. Set ", Setting("data.strict", False), ".")
SPELLED = "Mind the rows. Set data.strict=false."


@pytest.fixture
def fitting(tmp_path):
    ct.write_trace(ct.simulate(paper(20), end=10), tmp_path / "trace")
    return ["fit", f"data.events={tmp_path / 'trace'}", *PAPER, *QUICK]


def warn_in_fit(monkeypatch, then):
    def fit(*arguments, **keywords):
        result = ct.fit(*arguments, **keywords)
        warn(ADVICE)
        then(result, warn(ADVICE))
        return result

    monkeypatch.setattr(training, "fit", fit)


@pytest.mark.parametrize("also_a_note", [False, True])
def test_a_warning_is_shown_and_recorded_once(also_a_note, fitting, tmp_path, monkeypatch, capsys):
    warn_in_fit(monkeypatch, lambda result, note: result.notes.append(note) if also_a_note else None)
    with warnings.catch_warnings(record=True) as escaped:
        metrics, said = run(*fitting, out=tmp_path / "run")
    assert said.count("Mind the rows") == 1 and metrics["notes"].count(SPELLED) == 1
    assert also_a_note or f"Warning: {SPELLED}\nWrote" in said
    assert "Mind the rows" not in capsys.readouterr().err
    assert not [one for one in escaped if "Mind the rows" in str(one.message)]


def test_each_failed_job_of_a_sweep_shows_its_warning_and_spells_its_error(fitting, tmp_path, monkeypatch):
    def fail(*_):
        raise ct.CoevolveError("No good. Set ", Setting("model.background", "auto"), ".")

    warn_in_fit(monkeypatch, fail)
    said = coevolve(*fitting, "-m", "seed=0,1", f"out={tmp_path / 'sweep'}")[1]
    assert said.count(f"Warning: {SPELLED}") == 2
    assert json.loads((tmp_path / "sweep/1/failure.json").read_text())["error"] == "No good. Set model.background=auto."


def test_a_printed_message_is_spelled_and_other_warnings_pass(capsys):
    voice = Voice(audible=True)
    with pytest.warns(RuntimeWarning, match="theirs"), voice.catching_warnings():
        warnings.warn("theirs", RuntimeWarning, stacklevel=1)
        voice.say(Message("Result\n  ", warn(ADVICE)))
    assert capsys.readouterr().out == f"Result\n  {SPELLED}\n"
    assert voice.notes == [SPELLED] and type(voice.notes[0]) is str


@pytest.mark.parametrize("is_terminal", [False, True])
def test_bars_are_drawn_on_a_terminal_alone(is_terminal, fitting, tmp_path):
    class Screen(io.StringIO):
        def isatty(self):
            return is_terminal

    with contextlib.redirect_stderr(Screen()) as screen:
        run(*fitting, out=tmp_path / "run")
    assert ("Reading" in screen.getvalue()) == is_terminal
