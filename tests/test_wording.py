"""A message names the Python argument in Python, and the config key on the command line."""

import re

import pytest
from command import coevolve
from helpers import ROOT

import coevolve_torch as ct
from coevolve_torch.support.wording import worded


def test_one_fault_is_worded_for_each_caller(tmp_path):
    (path := tmp_path / "data.events.csv").write_text("time,kind,user,source\n1,follow,a,a\n2,tweet,a,a\n")
    with pytest.raises(ct.CoevolveError, match=r"data\.events\.csv.* set strict=False"):
        ct.read_trace(path, strict=True)
    status, _ = coevolve("convert", f"data.events={path}", "data.strict=true", f"out={tmp_path / 'a'}")
    assert "set data.strict=false" in status


@pytest.mark.parametrize(
    ("key", "argument"),
    [
        ("Set data.columns.user=NAME.", 'Set columns={"user": "NAME"}.'),
        ("data.columns.time=3 data.columns.user=who", 'columns={"time": 3, "user": "who"}'),
        ("add data.kinds.like=retweet", 'add kinds={"like": "retweet"}'),
        ("set data.time_format=excel.", 'set time_format="excel".'),
        ("runs/data.edges/a.csv", "runs/data.edges/a.csv"),
    ],
)
def test_a_setting_becomes_an_argument(key, argument):
    assert worded(key) == argument


def test_every_key_of_reading_that_a_message_names_is_reworded():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "coevolve_torch/data").rglob("*.py"))
    keys = set(re.findall(r"[ (\"](data\.[a-z_.]*[a-z]=)", source))
    assert len(keys) > 5 and not [key for key in keys if "data." in worded(f"Set {key}x now.")]
