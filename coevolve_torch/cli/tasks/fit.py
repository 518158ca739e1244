"""Fit a model to a trace."""

from coevolve_torch.cli.inputs import read_input
from coevolve_torch.cli.outputs import record_shares
from coevolve_torch.cli.run import Run, Subject
from coevolve_torch.cli.training import fitted
from coevolve_torch.models.additive.model import Model
from coevolve_torch.support.errors import CoevolveError


def perform(run: Run) -> Subject | None:
    for key in ("path", "params"):
        if run.config["model"][key] is not None:
            raise CoevolveError(
                f"fit finds the weights itself. Leave out model.{key}, or use it with score or evaluate."
            )
    trace = read_input(run)
    model = fitted(run, trace).model
    if run.leads and isinstance(model, Model):
        record_shares(run, model, trace)
    return Subject(model, trace)
