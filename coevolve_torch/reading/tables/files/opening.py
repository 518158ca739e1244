"""Finding files, and reading their bytes within limits."""

import glob
import io
from pathlib import Path

from coevolve_torch.reading.tables.files.compression import check_expansion, open_bytes
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike

MAX_LINE_BYTES = 64 << 20  # after decompression; far more than any record, and little enough to hold
HEAD_BYTES = 1 << 18  # from which a file's kind and layout are told: many rows, and still read at once
_CHUNK_BYTES = 1 << 22  # few calls, and little held twice


def find_files(pattern: PathLike) -> list[Path]:
    """The file of this name, or else the files that it matches as a glob."""
    path = Path(pattern).expanduser()
    if path.exists():
        return [path]
    matches = sorted(glob.glob(str(path), recursive=True))
    if not matches:
        raise CoevolveError(f"{path} does not exist. Check the path; relative ones start from {Path.cwd()}.")
    return [Path(match) for match in matches]


def read_head(path: Path) -> bytes:
    with open_bytes(path) as stream:
        return stream.read(HEAD_BYTES)


def read_whole(path: Path) -> bytes:
    check_expansion(path)
    with open_bytes(path) as stream:
        return b"".join(iter(lambda: stream.read(_CHUNK_BYTES), b""))


def read_lines(path: Path) -> bytes:
    """A whole text file, refused as soon as one of its lines is too long."""
    check_expansion(path)
    content = io.BytesIO()
    line_bytes = 0
    with open_bytes(path) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            last_break = chunk.rfind(b"\n" if b"\n" in chunk else b"\r")
            line_bytes = line_bytes + len(chunk) if last_break < 0 else len(chunk) - last_break
            if line_bytes > MAX_LINE_BYTES:
                raise long_line_error(path, content.getvalue().count(b"\n") + 1)
            content.write(chunk)
    return content.getvalue()


def long_line_error(path: Path, line: int) -> CoevolveError:
    return CoevolveError(
        f"{path}, line {line}: longer than the limit of {MAX_LINE_BYTES >> 20} MiB. Save one record to a line."
    )
