"""Times from a table's cells."""

from coevolve_torch.reading.tables.cells.text import check_flat
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.trace.dates.times import parse_column
from coevolve_torch.trace.stamps import Stamps


def parse_times(table: Table, time_format: str | None = None, time_zone: str = "UTC") -> Stamps:
    """The time column. `time_format` is s, ms, us, ns or excel for numbers, or else how dates are spelled."""
    check_flat(table, "time")
    with table.placing_faults():
        return parse_column(table.frame["time"], time_format, time_zone, table.marks)
