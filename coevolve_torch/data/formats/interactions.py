"""A list of who addressed whom and when, with no kinds."""

import numpy as np

from coevolve_torch.data.formats.format import EVENT_COLUMNS, TableFormat, timed_log
from coevolve_torch.data.kinds import RETWEET
from coevolve_torch.data.log import Log
from coevolve_torch.data.tables.sources import Reading
from coevolve_torch.data.tables.table import Table, by_position, match_columns


def _detect(table: Table, reading: Reading) -> bool:
    found = match_columns(table.frame.columns, EVENT_COLUMNS, reading.columns)
    return table.frame.width == 3 and found.keys() in (set(), {"time", "user", "source"})


def _read(table: Table, reading: Reading) -> Log:
    names = ("user", "source", "time")
    headed = match_columns(table.frame.columns, names, reading.columns)
    table = table.named(names, (), reading.columns) if headed else by_position(table, names)
    return timed_log(table, reading, np.full(table.frame.height, RETWEET, np.int8))


FORMAT = TableFormat(_detect, _read, interactions=True)
