"""Which simulator runs a model: the compiled loop for a sum of terms, and thinning in stretches beside a module."""

from typing import Any

from coevolve_torch.models.intensities.model import IntensityModel
from coevolve_torch.models.interface import EventModel
from coevolve_torch.simulation.loop import Events
from coevolve_torch.simulation.paired.simulator import PairedSimulator, TwoSimulators
from coevolve_torch.simulation.simulator import Simulator
from coevolve_torch.simulation.stretches.simulator import StretchSimulator
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.trace import Trace

AnySimulator = Simulator | StretchSimulator
AnyPairedSimulator = PairedSimulator | TwoSimulators | StretchSimulator


def simulator_for(
    model: EventModel, past: Trace, length: float, newcomers: Any = None, like: object = None
) -> AnySimulator:
    """The arguments are those of `Simulator`."""
    if isinstance(model, IntensityModel):
        return StretchSimulator(model, past, length, newcomers)
    return Simulator(model, past, length, newcomers, like=like if isinstance(like, Simulator) else None)


def paired_simulator_for(
    model: EventModel, past: Trace, length: float, newcomers: Any, cues: Events, gain: Array | None
) -> AnyPairedSimulator:
    """Its `paired_runs` are futures without the cues and the gain, and with them."""
    if isinstance(model, IntensityModel):
        return StretchSimulator(model, past, length, newcomers, cues, gain)
    if {"join", "leave"} & set(model.processes):
        return TwoSimulators(model, past, length, newcomers, cues, gain)
    return PairedSimulator(model, past, length, newcomers, cues, gain)
