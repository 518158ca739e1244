"""The modules that `model.intensities` names. This runs a user's code, so it is given her own config and no other."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from coevolve_torch.cli.jobs.run import Run
from coevolve_torch.models.intensities.building import check_intensities
from coevolve_torch.models.intensities.intensity import Intensity
from coevolve_torch.support.errors import CoevolveError


def own_modules(run: Run) -> dict[str, Intensity]:
    """By process. It takes a `Run`, which a stored config never becomes."""
    wanted = run.config["model"]["intensities"] or {}
    if not isinstance(wanted, Mapping):
        raise CoevolveError("model.intensities has a key for each process. Write model.intensities.retweet._target_=…")
    with _importing_from_here(), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(run.config["seed"])
        modules = {process: _built(process, node) for process, node in wanted.items() if node is not None}
    check_intensities(modules)
    return modules


def _built(process: str, node: Any) -> Any:
    key = f"model.intensities.{process}"
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise CoevolveError(f"{key} names no class. Add {key}._target_=my_file.MyIntensity.")
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        said = cause.message if isinstance(cause, CoevolveError) else " ".join(repr(cause).split())
        raise CoevolveError(
            f"Cannot build {node['_target_']} for {key}: ",
            said,
            " Check its arguments, and that its file is installed or lies in this folder.",
        ) from None


@contextmanager
def _importing_from_here() -> Iterator[None]:
    """The working folder is searched last, so that a file in it cannot stand in for a package."""
    folder = os.getcwd()
    sys.path.append(folder)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]
