"""How much of the following and retweeting exposure caused."""

from coevolve_torch.cli.jobs.run import Run, Subject
from coevolve_torch.cli.steps.inputs import read_input
from coevolve_torch.questions.influence.influence import influence
from coevolve_torch.questions.influence.result import TABLES
from coevolve_torch.support.arguments import listed
from coevolve_torch.support.progress import Progress


def perform(run: Run) -> Subject:
    trace = read_input(run)
    by = run.config["influence"]["by"]
    columns = None if by is None else [str(name) for name in listed(by)]
    with Progress("Comparing before and after"):
        found = influence(trace, by=columns)
    run.say(found)
    run.metrics["influence"] = found.metrics()
    if run.leads:
        for name in TABLES:
            run.write(name, found.table(name))
    return Subject(None, trace, found)
