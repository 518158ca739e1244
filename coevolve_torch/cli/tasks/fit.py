"""Fit a model to a trace, from nothing or from an earlier model."""

from coevolve_torch.cli.jobs.run import Run, Subject
from coevolve_torch.cli.steps.inputs import describe_partitions, folder_to_share, read_input
from coevolve_torch.cli.steps.modules import own_modules
from coevolve_torch.cli.steps.outputs import record_shares
from coevolve_torch.cli.steps.training import fitted
from coevolve_torch.models.interface import TERMS
from coevolve_torch.models.loading import load_model
from coevolve_torch.storage.partitions.storage import Partitions
from coevolve_torch.support.errors import CoevolveError


def perform(run: Run) -> Subject | None:
    if run.config["model"]["params"] is not None:
        raise CoevolveError("fit finds the weights itself. Leave out model.params, or use it with score or evaluate.")
    path = run.config["model"]["path"]
    earlier = None if path is None else load_model(str(path), modules=own_modules(run))
    folder = folder_to_share(run.config) if run.workers > 1 and not run.config["model"]["intensities"] else None
    if folder is not None:
        describe_partitions(run, Partitions(folder).index)
        fitted(run, folder, earlier)
        if run.config["report"]:
            run.note(
                f"No worker held the whole trace, so there is no report. To get it: coevolve report run={run.folder}"
            )
        return None
    trace = read_input(run)
    model = fitted(run, trace, earlier).model
    if run.leads and model.can(TERMS):
        record_shares(run, model, trace)
    return Subject(model, trace)
