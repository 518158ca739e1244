"""Where a launcher has put this process, from the variables that torchrun, Slurm and submitit set."""

import os
from typing import NamedTuple


class Attempt(NamedTuple):
    """A job keeps its `name` when it is requeued. `restarts` is None where the launcher does not count them."""

    name: str
    restarts: int | None


def _number(*names: str) -> int | None:
    return next((int(value) for name in names if (value := os.environ.get(name, "")).isdecimal()), None)


def tasks() -> tuple[int, int]:
    """This process's number among those that Slurm or submitit started together, and how many they are."""
    size = _number("SUBMITIT_LOCAL_NTASKS", "SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
    return _number("SUBMITIT_LOCAL_GLOBALID", "SLURM_PROCID") or 0, size or 1


def rank_and_size(has_meeting_place: bool) -> tuple[int, int]:
    """Slurm's tasks are ranks only if they can meet, as they may just as well be separate jobs."""
    if (size := _number("WORLD_SIZE")) is not None:
        return (_number("RANK", "SLURM_PROCID") or 0, size) if size > 1 else (0, 1)
    return tasks() if has_meeting_place or "MASTER_ADDR" in os.environ else (0, 1)


def local_rank(devices: int) -> int | None:
    """Which of this machine's devices is this process's, if a launcher says."""
    local = _number("LOCAL_RANK", "SUBMITIT_LOCAL_LOCALID", "SLURM_LOCALID", "OMPI_COMM_WORLD_LOCAL_RANK")
    if local is None and (rank := _number("RANK")) is not None:
        return rank % max(devices, 1)
    return 0 if devices == 1 and local is not None else local  # each task may see its own device alone


def attempt() -> Attempt | None:
    environment = os.environ
    if "SUBMITIT_LOCAL_JOB_ID" in environment:
        return Attempt(f"submitit {environment['SUBMITIT_LOCAL_JOB_ID']}", None)
    elastic = _number("TORCHELASTIC_RESTART_COUNT")
    if "SLURM_JOB_ID" in environment:
        return Attempt(
            f"slurm {environment['SLURM_JOB_ID']}", 1000 * (_number("SLURM_RESTART_COUNT") or 0) + (elastic or 0)
        )
    return None if elastic is None else Attempt(f"torchrun {environment.get('TORCHELASTIC_RUN_ID')}", elastic)
