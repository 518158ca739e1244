"""KONECT's out.* files: two users, a weight and a time, under a line that says what sort of network it is."""

from dataclasses import replace

from coevolve_torch.reading.formats.format import TableFormat
from coevolve_torch.reading.formats.goldfish import link_states
from coevolve_torch.reading.formats.table import read_table
from coevolve_torch.reading.log import Log
from coevolve_torch.reading.tables.cells.numbers import try_numbers
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.side_tables import konect_words
from coevolve_torch.reading.tables.table import Table


def _read(table: Table, reading: Reading) -> Log:
    (shape, weights), names, notes = konect_words(table) or ("asym", ""), table.frame.columns, reading.tally.notes
    if len(names) < 4:
        table.refuse(0, "this KONECT network has no times, which are its fourth column. Give it as data.edges.")
    reading = replace(reading, columns={"user": "1", "source": "2", "time": "4", **reading.columns})
    if weights == "dynamic":
        log = link_states(table, reading, names[2], summed=False)
    else:
        log, weight = read_table(table, reading), try_numbers(table, names[2])
        if "signed" in weights and (negative := int((weight < 0).sum())):
            notes.append(f"Signs are not modelled: the {negative:,} negative rows count as the others do.")
        elif (weight != 1).any():
            notes.append("Weights are not modelled: each row counts once.")
    if shape == "sym":
        notes.append("The network is undirected; the first user of each row was taken for the one who acts.")
    return replace(log, two_mode=shape == "bip" and reading.two_mode == "auto")


FORMAT = TableFormat(lambda table, reading: not table.has_header and bool(konect_words(table)), _read)
