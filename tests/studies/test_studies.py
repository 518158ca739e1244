"""The studies, at their quick sizes."""

from pathlib import Path

import polars as pl
import pytest
from command import run

import coevolve_torch as ct
from coevolve_torch.cli.schema import group_options


@pytest.mark.parametrize("study", group_options("study"))
def test_every_study_at_its_quick_size(study, tmp_path, monkeypatch, small):
    monkeypatch.chdir(tmp_path)
    ct.write_trace(small[1].window(end=30), "trace")
    run("study", f"study={study}", "study.quick=true", *["data.events=trace"] * study.startswith("real"), out="a")
    assert pl.read_csv(f"a/{study}.csv").height > 1 and Path(f"a/{study}.png").stat().st_size > 10_000
