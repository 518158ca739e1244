"""The forms in which `read_trace` takes users and gaps, and how a stored trace keeps its notes."""

import json

import numpy as np
import polars as pl
import pytest
import torch
from command import run

import coevolve_torch as ct
from coevolve_torch.support.errors import CoevolveWarning

ROWS = [(0, "tweet", 1, 1), (1, "retweet", 2, 1), (2, "retweet", 12, 1), (9, "tweet", 12, 12)]


@pytest.mark.parametrize("one", [12, np.int64(12), np.array(12), torch.tensor(12), ["12"], np.array(["12"])], ids=repr)
def test_one_id_serves_as_a_list_of_users(one):
    assert ct.read_trace(ROWS, only_users=one).users == ["12"]
    assert ct.read_trace(ROWS[:2], users=one).users == ct.read_trace(ROWS[:2], users=[12]).users


def test_a_string_of_users_is_a_path(tmp_path):
    (tmp_path / "some.csv").write_text("user\n1\n2\n")
    assert ct.read_trace(ROWS, only_users=str(tmp_path / "some.csv")).users == ["1", "2"]
    with pytest.raises(ct.CoevolveError, match="12 does not exist"):
        ct.read_trace(ROWS, only_users="12")


@pytest.mark.parametrize("form", [list, np.array, torch.tensor, lambda rows: pl.DataFrame(rows, orient="row")])
def test_gaps_may_be_an_array_or_a_frame(form):
    assert ct.read_trace(ROWS, gaps=form([[3, 4], [5, 7]])).gaps == ((3, 4), (5, 7))


def test_one_gap_may_be_an_array_of_numbers_or_of_dates_and_never_a_string():
    for numbers in (np.array([3, 4]), torch.tensor([3, 4])):
        assert ct.read_trace(ROWS, gaps=numbers).gaps == ((3, 4),)
    dates = np.array(["1970-01-01T00:00:03", "1970-01-01T00:00:04"], "datetime64[ns]")
    assert ct.read_trace(ROWS, gaps=dates).gaps == ((3, 4),)
    with pytest.raises(ct.CoevolveError, match=r"not '34'\. Write gaps=\[\[3,5\]\]"):
        ct.read_trace(ROWS, gaps="34")


@pytest.mark.filterwarnings("ignore:No gap lies")
def test_gaps_outside_the_window_are_a_warning_and_a_note_that_is_stored_as_its_writer_spells_it(tmp_path):
    with pytest.warns(CoevolveWarning, match="No gap lies in the window"):
        trace = ct.read_trace(ROWS, gaps=[30, 40])
    ct.write_trace(trace, tmp_path / "python")
    trace.to_polars().write_csv(tmp_path / "events.csv")
    run("convert", f"data.events={tmp_path / 'events.csv'}", "data.gaps=[[30,40]]", out=tmp_path / "command")
    for writer, setting in (("python", "`gaps`"), ("command", "data.gaps")):
        note = f"No gap lies in the window. Check that {setting} is on the events' own clock."
        assert note in json.loads((tmp_path / writer / "trace.json").read_text())["notes"]
