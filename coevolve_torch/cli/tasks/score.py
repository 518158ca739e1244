"""The log-likelihood of a trace under a given model."""

from coevolve_torch.cli.jobs.run import Run
from coevolve_torch.cli.steps.inputs import given_able, note_strangers, read_input
from coevolve_torch.cli.steps.outputs import record_score, record_shares
from coevolve_torch.models.interface import RATES
from coevolve_torch.support.errors import CoevolveError


def perform(run: Run) -> None:
    model = given_able(run, RATES, "give a likelihood")
    if model is None:
        raise CoevolveError("score needs a model. Add model.path=RUN/model.safetensors, or model.params=TABLE.")
    trace = read_input(run)
    note_strangers(run, model, trace)
    record_score(run, model, trace)
    unexposed_share = run.metrics["data"]["unexposed_share"]
    if run.metrics["impossible_events"] and unexposed_share and run.config["model"]["background"] is False:
        unexposed = round(unexposed_share * run.metrics["events"]["retweet"])
        raise CoevolveError(
            f"{unexposed:,} retweets have no earlier exposure, so their likelihood is 0 without a background rate. "
            "Set model.background=auto, and give the parameters a column rho."
        )
    record_shares(run, model, trace)
