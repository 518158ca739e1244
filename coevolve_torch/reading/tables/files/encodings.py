"""From text in any encoding, with any line breaks, to UTF-8 with line feeds."""

import codecs
import re
from pathlib import Path

from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.messages import Message, Setting

# UTF-32's come first, since one of them starts as UTF-16's does.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 400  # a few lines, in which UTF-16 shows its zero bytes
_DOS_END_OF_FILE = b"\x1a"


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's pattern of zero bytes, gives away."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even = head[0:_SAMPLE_BYTES:2]
    odd = head[1:_SAMPLE_BYTES:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def as_utf8(path: Path, data: bytes, encoding: str | None, notes: list[str], first_line: int = 1) -> bytes:
    """`data` is the file at `path`, from its `first_line` on. Its own mark beats the user's `encoding`."""
    encoding = marked_encoding(data) or encoding
    if encoding or not data.isascii():
        data = _decode(path, data, encoding, notes, first_line).replace("\ufeff", "").encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(_DOS_END_OF_FILE)
    first_zero = data.find(b"\0")
    if first_zero >= 0:
        line = first_line + data.count(b"\n", 0, first_zero)
        raise CoevolveError(f"{path}, line {line}: this is not text. Save the table as CSV, xlsx or Parquet.")
    return data


def _decode(path: Path, data: bytes, encoding: str | None, notes: list[str], first_line: int) -> str:
    setting = Setting("data.encoding")
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise CoevolveError(setting, f" cannot be {encoding!r}. Use a name such as utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = first_line + data.count(b"\n", 0, error.start)
    text = _as_western(data) if encoding is None else None
    if text is None:
        raise CoevolveError(
            f"{path}, line {line}: not valid {encoding or 'UTF-8'}. Save the file as UTF-8, or name its code page, ",
            Message("as in ", Setting("data.encoding", "cp1251"), "."),
        )
    notes.append(Message(f"{path} is not UTF-8, and was read as Windows-1252. If ids look wrong, set ", setting, "."))
    return text


def _as_western(data: bytes) -> str | None:
    """As Windows-1252, if plausible: it has accents among plain letters, where other code pages have runs of them."""
    is_partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    if is_partly_utf8:
        return None
    text = data.decode("cp1252", "replace")
    if "\ufffd" in text or re.search(r"[^\x00-\x7f]{3}", text):
        return None
    return text
