"""How much memory is free, handing freed memory back to the system, and leaving a device without using more of it."""

import copy
import ctypes
import gc
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import psutil
import torch
from torch import nn

Module = TypeVar("Module", bound=nn.Module)
LONG_TRACE = 500_000  # events, from which memory matters more than the time to get it back
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


@cache
def _malloc_trim() -> Any:
    """The C library's function of that name, or None where there is none."""
    if sys.platform != "linux":
        return None
    return getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_freed_memory(device: torch.device) -> None:
    """glibc keeps what threads have freed, where the next stage's larger arrays cannot use it."""
    trim = _malloc_trim()
    if device.type == "cpu" and trim is not None:
        trim(0)


def release_after(events: int) -> None:
    """After a stage of work on so many events, if those are many. It also frees what only cycles of references hold."""
    if events > LONG_TRACE:
        gc.collect()
        release_freed_memory(torch.device("cpu"))


def free_memory() -> int:
    """The bytes that this process can still take, within any limit of its container, its job or its shell."""
    process = psutil.Process()
    used = process.memory_info()
    rooms = [psutil.virtual_memory().available, *(limit - used.rss for limit in _group_limits())]
    if hasattr(psutil, "RLIMIT_AS"):
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            rooms.append(limit - used.vms)
    return max(int(min(rooms)), 0)


def _group_limits() -> list[int]:
    """Those of the Linux control groups that this process is in, and of all the groups around them."""
    files = []
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text(encoding="utf-8").splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            if not controllers:  # the second version of control groups
                files += [_GROUPS / folder / "memory.max" for folder in (group, *group.parents)]
            elif controllers == "memory":
                files += [_GROUPS / "memory" / folder / "memory.limit_in_bytes" for folder in (group, *group.parents)]
    limits = []
    for file in files:
        with suppress(OSError, ValueError):  # a group without a limit has the word "max"
            limits.append(int(file.read_text(encoding="utf-8")))
    return limits


def on_cpu(module: Module) -> Module:
    """The module if it is there, or else a copy. Copying it first and moving that would hold it twice on its device."""
    if all(values.is_cpu for values in (*module.parameters(), *module.buffers())):
        return module
    moved: dict[int, Any] = {id(values): values.cpu() for values in module.buffers()}
    for values in module.parameters():
        moved[id(values)] = nn.Parameter(values.detach().cpu(), values.requires_grad)
    return copy.deepcopy(module, moved).cpu()
