"""Our own four columns, under any of their usual names. It takes what no other format claims."""

from coevolve_torch.data.formats.format import EVENT_COLUMNS, TableFormat, timed_log
from coevolve_torch.data.log import Log
from coevolve_torch.data.tables.cells import as_text
from coevolve_torch.data.tables.sources import Reading
from coevolve_torch.data.tables.table import Table, plain_name


def _read(table: Table, reading: Reading) -> Log:
    names = {plain_name(name): name for name in table.frame.columns}
    if {"date", "time"} <= names.keys() and "time" not in reading.columns:
        date, clock = as_text(table, names["date"]), as_text(table, names["time"])
        if clock.str.contains(r"^\s*[0-9]{1,2}:[0-9]{2}").all():  # the day and the hour in a column each
            table = table.with_frame(table.frame.with_columns((date + " " + clock).alias(names["time"])))
    return timed_log(table.named(EVENT_COLUMNS, (), reading.columns), reading)


FORMAT = TableFormat(lambda table, reading: True, _read)
