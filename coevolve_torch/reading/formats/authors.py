"""The output of the paper's C++ simulator."""

from dataclasses import replace

import numpy as np

from coevolve_torch.reading.formats.format import EVENT_COLUMNS, TableFormat, coded_kinds, timed_log
from coevolve_torch.reading.log import Log
from coevolve_torch.reading.tables.cells.text import as_text
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.table import Table, plain_name
from coevolve_torch.trace.kinds import FOLLOW, RETWEET, TWEET

_HEADER = {"type", "time", "src", "dst"}
_CODES = {"0": RETWEET, "2": FOLLOW}
_TELLING_ROWS = 100  # whose types must all be digits, as another table with this header has words


def _detect(table: Table, reading: Reading) -> bool:
    names = {plain_name(name) for name in table.frame.columns}
    if reading.columns or reading.kinds or not names >= _HEADER:
        return False
    codes = as_text(table.named(["kind"], (), {"kind": "type"}), "kind").head(_TELLING_ROWS).str.strip_chars()
    return codes.str.contains("^[0-9]$").all()


def _read(table: Table, reading: Reading) -> Log:
    table = table.named(EVENT_COLUMNS, (), {"kind": "type", "user": "dst", "source": "src"})
    # A post is a retweet unless user and source agree.
    log = timed_log(table, reading, coded_kinds(table, "kind", _CODES).to_numpy())
    own = (as_text(table, "user") == as_text(table, "source")).to_numpy() & (log.kind == RETWEET)
    return replace(log, labels=("dst", "src"), kind=np.where(own, np.int8(TWEET), log.kind))


FORMAT = TableFormat(_detect, _read)
