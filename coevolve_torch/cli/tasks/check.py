"""Try this machine: its versions and devices, and each model on the CPU and on the device."""

import socket
from collections.abc import Iterable

import torch
import torch.distributed as dist

from coevolve_torch.cli.group import together
from coevolve_torch.cli.run import Run
from coevolve_torch.studies import self_check
from coevolve_torch.studies.self_check import Comparison
from coevolve_torch.support.devices import choose_device
from coevolve_torch.support.errors import CoevolveError


def perform(run: Run) -> None:
    run.metrics |= {"environment": self_check.environment(), "checks": []}
    for name, value in run.metrics["environment"].items():
        run.say(f"{name + ':':16}{value}")
    device, faults = choose_device(run.config["device"]), list[str]()
    if device.type == "cpu":
        run.say("No GPU is in use, so the second column is the CPU again, with the plan that a GPU would use.")
    run.say(f"Fits are of about {self_check.EVENTS:,} made-up events, and the rest of {self_check.FEW_EVENTS:,}.")
    faults += _show(run, self_check.against_the_cpu(device), "cpu", str(device))
    if run.ranks > 1:
        with together(run):
            faults = _of_all_ranks(run, device, faults)
    if faults:
        raise CoevolveError(
            f"The check failed: {'; '.join(faults)}. Use device=cpu for now, and report all of the above."
        )
    run.say("All agree.")


def _show(run: Run, comparisons: Iterable[Comparison], first: str, second: str) -> list[str]:
    run.say(f"\n{'':26}{first:>9}{second:>10}  difference")
    faults = []
    for found in comparisons:
        verdict = "ok" if found.agrees else f"TOO LARGE, over {found.allowed:.0e}"
        run.say(
            f"{found.what:26}{found.seconds:7.2f} s{found.other_seconds:8.2f} s  {found.difference:10.1e}  {verdict}"
        )
        run.metrics["checks"].append(found._asdict())
        faults += [f"{found.what} differs"] * (not found.agrees)
    return faults


def _of_all_ranks(run: Run, device: torch.device, faults: list[str]) -> list[str]:
    faults = faults + _show(run, self_check.among_ranks(device), "alone", "together")
    card = None
    if device.type == "cuda":
        card = f"{socket.gethostname()} {getattr(torch.cuda.get_device_properties(device), 'uuid', dist.get_rank())}"
    everyone: list[tuple[str, str | None, str, list[str]]] = [("", None, "", [])] * run.ranks
    dist.all_gather_object(everyone, (f"{socket.gethostname()}, {device}", card, torch.__version__, faults))
    for rank, (where, _, version, _) in enumerate(everyone):
        run.say(f"rank {rank}: {where}, torch {version}, {dist.get_backend()}")
    cards = [card for _, card, _, _ in everyone if card is not None]
    found = [f"{fault} on rank {rank}" for rank, (*_, own) in enumerate(everyone) for fault in own]
    return found + ["two ranks share a GPU"] * (len(set(cards)) < len(cards))
