"""Where a launcher has put this process, from the variables that torchrun, Slurm and submitit set."""

import os
from typing import NamedTuple

_RESTARTS_PER_REQUEUE = 1000  # more than torchrun makes within one of Slurm's attempts, so that the count only grows


class World(NamedTuple):
    """This process is number `worker`, from 0, of `size`."""

    worker: int
    size: int

    @property
    def leads(self) -> bool:
        """The leader alone writes files and prints."""
        return self.worker == 0


ALONE = World(0, 1)


class Attempt(NamedTuple):
    """A job keeps its `name` when it is requeued. `restarts` is None where the launcher does not count them."""

    name: str
    restarts: int | None


def _number(*names: str) -> int | None:
    """From the first of these environment variables that holds one."""
    for name in names:
        value = os.environ.get(name, "")
        if value.isdecimal():
            return int(value)
    return None


def tasks() -> World:
    """This process among those that Slurm or submitit started together."""
    number = _number("SUBMITIT_LOCAL_GLOBALID", "SLURM_PROCID")
    size = _number("SUBMITIT_LOCAL_NTASKS", "SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
    return World(number or 0, size or 1)


def launched_world(has_meeting_place: bool) -> World:
    """The group to join. Slurm's tasks are workers only if they can meet, as they may just as well be separate jobs."""
    size = _number("WORLD_SIZE")
    if size is not None:
        return World(_number("RANK", "SLURM_PROCID") or 0, size) if size > 1 else ALONE
    return tasks() if has_meeting_place or "MASTER_ADDR" in os.environ else ALONE


def own_device(devices: int) -> int | None:
    """Which of this machine's devices is this process's, if a launcher says."""
    on_this_machine = _number("LOCAL_RANK", "SUBMITIT_LOCAL_LOCALID", "SLURM_LOCALID", "OMPI_COMM_WORLD_LOCAL_RANK")
    if on_this_machine is not None:
        return 0 if devices == 1 else on_this_machine  # each task may see its own device alone
    worker = _number("RANK")
    return None if worker is None else worker % max(devices, 1)


def attempt() -> Attempt | None:
    """None where no launcher would start this job again."""
    if "SUBMITIT_LOCAL_JOB_ID" in os.environ:
        return Attempt(f"submitit {os.environ['SUBMITIT_LOCAL_JOB_ID']}", None)
    by_torchrun = _number("TORCHELASTIC_RESTART_COUNT")
    if "SLURM_JOB_ID" in os.environ:
        requeues = _number("SLURM_RESTART_COUNT") or 0
        return Attempt(f"slurm {os.environ['SLURM_JOB_ID']}", _RESTARTS_PER_REQUEUE * requeues + (by_torchrun or 0))
    if by_torchrun is None:
        return None
    return Attempt(f"torchrun {os.environ.get('TORCHELASTIC_RUN_ID')}", by_torchrun)
