"""A list of who addressed whom and when, with no kinds. `table` finds such lists too; this takes one at its word."""

from dataclasses import replace

from coevolve_torch.reading.formats.format import TableFormat
from coevolve_torch.reading.formats.table import read_table
from coevolve_torch.reading.log import Log
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.trace.kinds import RETWEET


def _read(table: Table, reading: Reading) -> Log:
    in_order = table.frame.width == 3 and not (table.has_header or reading.columns)
    columns = {"user": "1", "source": "2", "time": "3"} if in_order else reading.columns
    log = read_table(table, replace(reading, columns=columns, kind=RETWEET))
    return replace(log, interactions=True)


FORMAT = TableFormat(lambda table, reading: False, _read)
