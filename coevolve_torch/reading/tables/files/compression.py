"""Reading through gzip, bzip2, xz, zstd and zip, up to a limit. Nothing is ever unpacked to disk."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import zstandard

from coevolve_torch.support.errors import CoevolveError

FREE_BYTES, MAX_EXPANSION = 128 << 20, 250  # past that size, a file may grow to this many times what it took on disk
ZIP = b"PK\x03\x04"
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, zipfile.BadZipFile, NotImplementedError)
_MAX_LAYERS = 3
_NOT_DATA = re.compile(r"(^|/)(__macosx/|\.[^./]|readme|licen[cs]e|meta\.|thumbs\.db)|/$")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """A file's content. A spreadsheet stays the zip file that it is."""
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(path.open("rb"))
            file = stream = stack.enter_context(io.BufferedReader(counted := _Counted(stream)))
            for _ in range(_MAX_LAYERS):
                if (inner := _unpacked(path, stream, stream is file, stack)) is None:
                    break
                stream = io.BufferedReader(_Limited(stack.enter_context(inner), counted, path))
            yield stream
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or error
        raise CoevolveError(f"Cannot read {path}: {cause}. Check that it is a whole, readable file.") from None


def check_expansion(path: Path) -> None:
    """Refuse a file that starts to expand past the limit, before anything of it is kept or parsed."""
    with open_bytes(path) as stream:
        raw = getattr(stream, "raw", None)
        while isinstance(raw, _Limited) and raw.file.taken * MAX_EXPANSION < 2 * FREE_BYTES and stream.read(1 << 20):
            pass


def check_workbook(path: Path, content: IO[bytes]) -> None:
    """A spreadsheet's reader unpacks it whole, so its parts are measured first. A part that lies fails its checksum."""
    try:
        with zipfile.ZipFile(content) as book:
            if sum(part.file_size for part in book.infolist()) > max(FREE_BYTES, MAX_EXPANSION * path.stat().st_size):
                raise _too_large(path)
            _check_methods(path, book.infolist())
            if (part := book.testzip()) is not None:
                raise zipfile.BadZipFile(f"{part!r} is damaged")
    except CoevolveError:
        raise
    except (*_DAMAGE, ValueError) as error:
        raise CoevolveError(f"{path} is not a readable spreadsheet ({error}). Save it again, or as CSV.") from None
    content.seek(0)


def _unpacked(path: Path, stream: Any, outermost: bool, stack: ExitStack) -> Any:
    magic = stream.peek(10)[:10]
    if magic[:2] == b"\x1f\x8b":
        return gzip.open(stream)
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", magic):
        return bz2.open(stream)
    if magic[:6] == b"\xfd7zXZ\0":
        return lzma.open(stream)
    if magic[:4] == b"\x28\xb5\x2f\xfd":
        return _Zstd(stream)
    if magic[:4] == ZIP and outermost:
        try:
            return _only_member(path, stack.enter_context(zipfile.ZipFile(stream)), stream)
        except CoevolveError:
            raise
        except ValueError as error:  # offsets or names that are damaged
            raise zipfile.BadZipFile(error) from None
    return None


def _only_member(path: Path, archive: zipfile.ZipFile, stream: IO[bytes]) -> IO[bytes] | None:
    names = archive.namelist()
    if {"[Content_Types].xml", "mimetype"} & set(names):
        stream.seek(0)
        return None
    if not names:
        raise zipfile.BadZipFile("it lists no files")
    for ending, what in ((".npy", "NumPy archive"), ("data.pkl", "PyTorch file")):
        if any(name.endswith(ending) for name in names) and not any(name.endswith(".csv") for name in names):
            raise CoevolveError(f"{path} is a {what}, which we do not open. Load it in Python, and pass its arrays.")
    members = [part for part in archive.infolist() if not _NOT_DATA.search(part.filename.lower())]
    if len(members) != 1:
        listed = ", ".join(repr(part.filename) for part in members[:6])
        raise CoevolveError(f"{path} is a zip of {len(members)} files ({listed}). Unzip it, and name those to read.")
    _check_methods(path, members)
    return archive.open(members[0])


def _check_methods(path: Path, members: list[zipfile.ZipInfo]) -> None:
    """Python unpacks the rarer methods in steps of unbounded size."""
    if any(
        part.flag_bits & 1 or part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for part in members
    ):
        raise CoevolveError(f"{path} is a zip with a password, or with an unusual compression. Unzip it first.")


def _too_large(path: Path) -> CoevolveError:
    return CoevolveError(
        f"{path} expands past the limit of {FREE_BYTES >> 20} MiB and {MAX_EXPANSION} times its own size. If you "
        "trust it, unpack it yourself."
    )


class _Counted(io.RawIOBase):
    """A file that knows how many of its bytes were read."""

    def __init__(self, file: Any) -> None:
        self.file, self.taken = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return bool(self.file.seekable())

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return int(self.file.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        self.taken += (size := int(self.file.readinto(buffer)))
        return size


class _Limited(io.RawIOBase):
    def __init__(self, source: IO[bytes], file: _Counted, path: Path) -> None:
        self.source, self.file, self.path, self.given = source, file, path, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.source.read(min(len(buffer), 1 << 20))
        self.given += len(data)
        if self.given > max(FREE_BYTES, MAX_EXPANSION * self.file.taken):
            raise _too_large(self.path)
        buffer[: len(data)] = data
        return len(data)


class _Zstd(io.RawIOBase):
    """Zstd frames as a stream. The library's own reader ends silently on a file that was cut short."""

    def __init__(self, source: IO[bytes]) -> None:
        self.source, self.ready = source, memoryview(b"")
        self.frame: Any = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self.ready:
            between_frames = self.frame is None or self.frame.eof
            # Small reads bound what one step can expand to.
            data = (self.frame.unused_data if self.frame and between_frames else b"") or self.source.read(512)
            if not data:
                if between_frames:
                    return 0
                raise EOFError("the compressed data ends early")
            if between_frames:
                self.frame = zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj()
            self.ready = memoryview(self.frame.decompress(data))
        size = min(len(buffer), len(self.ready))
        buffer[:size], self.ready = self.ready[:size], self.ready[size:]
        return size
