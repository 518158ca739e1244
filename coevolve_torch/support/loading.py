"""Importing a part of the package when it is first needed."""

import gc
from importlib import import_module
from types import ModuleType


def load(module: str) -> ModuleType:
    """The collector rests meanwhile. Torch makes a million lasting objects, and would have it look at them often."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return import_module(f"coevolve_torch.{module}")
    finally:
        if was_collecting:
            gc.enable()
