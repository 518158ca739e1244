"""Importing a part of the package when it is first needed."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def load(module: str, *, for_good: bool = False) -> ModuleType:
    """The collector rests meanwhile. Torch makes a million lasting objects, and would have it look at them often.

    A program that owns the process can load it `for_good`: what exists after its first import is never looked at again.
    """
    name = f"coevolve_torch.{module}"
    if name in sys.modules:
        return import_module(name)  # which waits, if another thread is still at it
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return import_module(name)
    finally:
        if for_good:
            gc.freeze()
        if was_collecting:
            gc.enable()
