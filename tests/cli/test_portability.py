"""What Windows lacks, as far as Linux can show it."""

import ast
import os
import sys

import polars as pl
from command import PAPER
from helpers import ROOT, python

POSIX_ALONE = {"fcntl", "resource", "pwd", "grp", "termios", "tty", "pty", "posix", "syslog"}
WITHOUT_POSIX = """
import os, signal, sys, warnings
import torch, numba, polars, psutil, hydra, tensorboard, matplotlib.figure  # which know their own platforms
warnings.filterwarnings("error", category=EncodingWarning, module="coevolve_torch")
for owner, names in ((signal, "SIGUSR1 SIGUSR2 SIGHUP SIGALRM"), (os, "fork getuid sched_getaffinity killpg link")):
    for name in names.split():
        delattr(owner, name)
from coevolve_torch.cli.main import main
main()
"""


def test_no_module_of_posix_alone_is_imported():
    trees = [ast.parse(path.read_bytes()) for path in (ROOT / "coevolve_torch").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    names |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert "os" in names and not names & POSIX_ALONE and sys.stdlib_module_names >= POSIX_ALONE


def test_a_fit_and_its_report_without_posix_calls_or_utf8(small, tmp_path):
    events = small[1].window(end=10).to_polars().with_columns(pl.col("user", "source") + "名")
    events.write_csv(tmp_path / "events.csv")
    words = ["fit", "data.events=events.csv", *PAPER, "memory=100KB", "out=a"]
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = python("-X", "warn_default_encoding", "-c", WITHOUT_POSIX, *words, cwd=tmp_path, env=narrow)
    assert done.returncode == 0 and "名" in (tmp_path / "a/report.html").read_text(encoding="utf-8"), done.stderr[
        -2000:
    ]
