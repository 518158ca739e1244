"""Tensors that wait on disk between passes."""

import tempfile
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from coevolve_torch.support.errors import CoevolveError

_FIRST_FILE = 1 << 20  # bytes; files double from here, so that a small fit writes little
_LARGEST_FILE = 1 << 26  # and stop here, as a file is freed only with the last of its tensors
_ALIGNMENT = 64  # a cache line, and a multiple of every element's size


class Spill:
    """Many tensors share each mapped file, which holds no descriptor open, and is freed with the last of them."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._room = torch.empty(0, dtype=torch.uint8)  # what is left of the latest file
        self._files = 0
        self._next_size = _FIRST_FILE

    def keep(self, values: Tensor) -> Tensor:
        """A copy on disk."""
        size = values.numel() * values.element_size()
        if size > len(self._room):
            self._room = self._map_file(max(size, self._next_size))
            self._next_size = min(2 * self._next_size, _LARGEST_FILE)
        place = self._room[:size]
        padding = -size % _ALIGNMENT
        self._room = self._room[size + padding :]
        return place.view(values.dtype).view(values.shape).copy_(values)

    def _map_file(self, size: int) -> Tensor:
        self._files += 1
        try:
            if self._folder is None:
                self._folder = tempfile.TemporaryDirectory(prefix="coevolve-", ignore_cleanup_errors=True)
            path = Path(self._folder.name, str(self._files))
            path.write_bytes(bytes(size))  # a full disk must fail here, and not later as a bus error
            room = torch.from_file(str(path), shared=True, size=size, dtype=torch.uint8)
        except (OSError, RuntimeError) as error:
            raise CoevolveError(
                f"Cannot spill a shard to {tempfile.gettempdir()}: {error}. Point TMPDIR at a folder with room."
            ) from None
        with suppress(OSError):  # Windows keeps a mapped file, until the folder goes
            path.unlink()
        return room
