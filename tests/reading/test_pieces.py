"""A fault in a later piece of a long file is refused by its line in the whole file."""

import pytest

import coevolve_torch as ct
from coevolve_torch.reading.formats.format import EVENT_COLUMNS
from coevolve_torch.reading.tables import pieces
from coevolve_torch.reading.tables.options import Reading

OPENING = b"An export\n\ntime,kind,user,source\n"
ROWS = b"".join(b"%d,tweet,u%d,\n" % (row, row % 7) for row in range(400))


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 800)
    path = tmp_path / "export, line 5.csv"

    def tables(content):
        path.write_bytes(content)
        return list(pieces.pieces(path, EVENT_COLUMNS, Reading()))

    return tables


def test_rows_know_their_lines(read):
    tables = read(OPENING + ROWS + b"\n" + ROWS)
    places = [table.place(row) for table in tables for row in range(table.frame.height)]
    assert len(tables) > 5
    assert places == [f"line {line}" for line in (*range(4, 404), *range(405, 805))]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (b"7,tweet,u1,,,x\n", "6 cells"),
        (b'7,tweet,"u1"x,\n', "a quotation mark"),
        (b"7,tweet,\xe8\xe2\xe0\xed,\n", "not valid UTF-8"),
    ],
)
def test_a_fault_has_its_line_and_the_file_its_name(read, row, cause):
    with pytest.raises(ct.CoevolveError, match=rf"export, line 5\.csv, line 404: {cause}"):
        read(OPENING + ROWS + row + ROWS)
