"""A trace whose columns are on a device, so that a plan of it is built there by torch operations alone."""

import os
from dataclasses import fields, replace

import numpy as np
import torch

from coevolve_torch.support.devices import resident
from coevolve_torch.support.errors import check_choice
from coevolve_torch.trace.links import tie_ordinals
from coevolve_torch.trace.trace import Trace

BYTES_PER_ITEM = 45  # of such a trace with its spells, for each event or link


def builds_with_torch(device: torch.device) -> bool:
    """The environment variable COEVOLVE_PLAN can force the compiled plan, or the torch one."""
    wanted = os.environ.get("COEVOLVE_PLAN", "auto")
    check_choice("COEVOLVE_PLAN", wanted, ("auto", "compiled", "torch"))
    return device.type != "cpu" if wanted == "auto" else wanted == "torch"


def resident_trace(trace: Trace, device: torch.device) -> Trace:
    """It serves plans alone. Ranks, presence and spells are worked out on the device, when first used."""
    copy = object.__new__(Trace)
    stamps = replace(trace.stamps, values=resident(trace.stamps.values, device))
    vars(copy).update(
        {field.name: getattr(trace, field.name) for field in fields(trace)},
        **{name: resident(getattr(trace, name), device) for name in ("kind", "user", "source", "edges", "items")},
        time=stamps.offsets(trace.origin, trace.unit),
        ordinal=tie_ordinals(stamps.values),
        bounds=trace.bounds,
        gap_bounds=np.array(trace.gap_bounds),
    )
    return copy
