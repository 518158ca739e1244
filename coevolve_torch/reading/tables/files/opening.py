"""Finding files, and getting at their text through encodings."""

import codecs
import glob
import io
import re
from pathlib import Path

from coevolve_torch.reading.tables.files.compression import check_expansion, open_bytes
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike

MAX_LINE_BYTES = 64 << 20  # after decompression
HEAD_BYTES = 1 << 18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def find_files(pattern: PathLike) -> list[Path]:
    """The file of this name, or else the files that it matches as a glob."""
    path = Path(pattern).expanduser()
    found = [path] if path.exists() else [Path(match) for match in sorted(glob.glob(str(path), recursive=True))]
    if not found:
        raise CoevolveError(f"{path} does not exist. Check the path; relative ones start from {Path.cwd()}.")
    return found


def read_head(path: Path) -> bytes:
    with open_bytes(path) as stream:
        return stream.read(HEAD_BYTES)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's pattern of zero bytes, gives away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def refuse_long_line(path: Path, line: int) -> CoevolveError:
    return CoevolveError(
        f"{path}, line {line}: longer than the limit of {MAX_LINE_BYTES >> 20} MiB. Save one record to a line."
    )


def read_whole(path: Path) -> bytes:
    check_expansion(path)
    with open_bytes(path) as stream:
        return b"".join(iter(lambda: stream.read(1 << 22), b""))


def read_utf8(path: Path, encoding: str | None, notes: list[str]) -> bytes:
    """A whole text file as UTF-8 with plain line feeds."""
    check_expansion(path)
    content, since_break = io.BytesIO(), 0
    with open_bytes(path) as stream:
        while chunk := stream.read(1 << 22):
            last_break = chunk.rfind(b"\n") if b"\n" in chunk else chunk.rfind(b"\r")
            since_break = since_break + len(chunk) if last_break < 0 else len(chunk) - last_break
            if since_break > MAX_LINE_BYTES:
                raise refuse_long_line(path, content.getvalue().count(b"\n") + 1)
            content.write(chunk)
    return as_utf8(path, content.getvalue(), encoding, notes)


def as_utf8(path: Path, data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = marked_encoding(data[:400]) or encoding
    if encoding or not data.isascii():
        data = _decode(path, data, encoding, notes).replace("\ufeff", "").encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS tools
    if (zero := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, zero) + 1
        raise CoevolveError(f"{path}, line {line}: this is not text. Save the table as CSV, xlsx or Parquet.")
    return data


def _decode(path: Path, data: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise CoevolveError(f"data.encoding cannot be {encoding!r}. Use a name such as utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if encoding is None and data.decode("utf-8", "ignore").isascii():
        # Western text has accents among plain letters; other code pages make runs of high bytes.
        text = data.decode("cp1252", "replace")
        if "\ufffd" not in text and _looks_western(text):
            notes.append(f"{path} is not UTF-8, and was read as Windows-1252. If ids look wrong, set data.encoding.")
            return text
    raise CoevolveError(
        f"{path}, line {line}: not valid {encoding or 'UTF-8'}. Save the file as UTF-8, or name its code page, "
        "as in data.encoding=cp1251."
    )


def _looks_western(text: str) -> bool:
    return re.search(r"[^\x00-\x7f]{3}", text) is None
