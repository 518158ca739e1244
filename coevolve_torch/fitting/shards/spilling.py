"""Tensors that wait on disk between passes."""

import tempfile
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from coevolve_torch.support.errors import CoevolveError

_SMALLEST, _LARGEST, _ALIGNMENT = 1 << 20, 1 << 26, 64


class Spill:
    """Many tensors share each mapped file, which holds no descriptor open, and is freed with the last of them."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._room, self._files, self._size = torch.empty(0, dtype=torch.uint8), 0, _SMALLEST

    def keep(self, values: Tensor) -> Tensor:
        size = values.numel() * values.element_size()
        if size > len(self._room):
            self._room, self._size = self._mapped(max(size, self._size)), min(2 * self._size, _LARGEST)
        place, self._room = self._room[:size], self._room[-(-size // _ALIGNMENT) * _ALIGNMENT :]
        return place.view(values.dtype).view(values.shape).copy_(values)

    def _mapped(self, size: int) -> Tensor:
        self._files += 1
        try:
            self._folder = self._folder or tempfile.TemporaryDirectory(prefix="coevolve-", ignore_cleanup_errors=True)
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
