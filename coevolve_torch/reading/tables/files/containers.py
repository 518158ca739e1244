"""Kinds of file that we do not read, so that each is refused by its name."""

import re
from pathlib import Path

from coevolve_torch.support.errors import CoevolveError

_IN_PYTHON = "Load it in Python, and pass the table to read_trace or save it as CSV."
_UNPACK = "Unpack it, and name the file of events."
_PICKLE = "a Python pickle, which can run code when it is opened"
# How it starts, what it is, and what to do.
_CONTAINERS = (
    (rb"RD[ABX][23]\n|[XB]\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n", "R data", "In R, save the table with write.csv."),
    (rb"\x80[\x02-\x05]", _PICKLE, f"Only if you trust it: {_IN_PYTHON}"),
    (rb"\x93NUMPY", "a NumPy array", _IN_PYTHON),
    (rb"\x89HDF", "HDF5", _IN_PYTHON),
    (rb"ARROW1\0|FEA1", "an Arrow (Feather) file", _IN_PYTHON),
    (rb"Obj\x01", "an Avro file", _IN_PYTHON),
    (rb"MATLAB \d", "MATLAB data", "Save the table with writetable."),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", "Stata data", "Save the table with export delimited."),
    (rb"\$FL[23]", "SPSS data", "Save the table as CSV."),
    (rb".{8}DUCK", "a DuckDB database", "Copy the table to CSV or Parquet."),
    (rb"%PDF-", "a PDF document", "Save the table as CSV."),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data", "Fetch the data with git lfs pull."),
    (rb"(?i)\s*<(!doctype )?html", "a web page", "Download the raw file."),
    (rb"\s*<(\?xml|graphml|gexf)", "XML, such as GraphML or GEXF", "Read it with NetworkX, and pass the graph."),
)


def refuse_container(path: Path, head: bytes) -> None:
    """Refuse a file whose first bytes show it to be one of these."""
    # The oldest protocols have no mark of their own.
    old_pickle = {".pkl", ".pickle"} & set(path.suffixes) and re.match(rb"[(\]}c]", head)
    for start, what, remedy in _CONTAINERS:
        if re.match(start, head, re.DOTALL) or (old_pickle and what is _PICKLE):
            raise CoevolveError(f"{path} is {what}. We do not read that. {remedy}")
