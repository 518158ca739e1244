"""Running the command in this process."""

import contextlib
import io
import json
import sys
from pathlib import Path

import pytest

from coevolve_torch.cli.main import main

PAPER = ["model=paper", "model.retweet_decay=1", "model.follow_decay=1"]


QUICK = ["report=false", "intervals=false"]


def coevolve(*words):
    """The exit status or message, and what was printed."""
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as printed:
        patch.setattr(sys, "argv", ["coevolve", *map(str, words)])
        try:
            main()
        except SystemExit as end:
            return end.code, printed.getvalue()
    return 0, printed.getvalue()


def run(*words, out):
    status, printed = coevolve(*words, f"out={out}")
    assert status == 0, status
    return json.loads(Path(out, "metrics.json").read_text(), parse_constant=pytest.fail), printed
