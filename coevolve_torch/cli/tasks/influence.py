"""How much of the following and retweeting exposure caused."""

from coevolve_torch.cli.inputs import read_input
from coevolve_torch.cli.run import Run, Subject
from coevolve_torch.questions.influence.influence import influence
from coevolve_torch.questions.influence.result import TABLES


def perform(run: Run) -> Subject:
    trace, by = read_input(run), run.config["influence"]["by"]
    with run.progress("Comparing before and after"):
        found = influence(trace, by=None if by is None else [str(n) for n in (by if isinstance(by, list) else [by])])
    run.say(found)
    run.metrics["influence"] = found.metrics()
    if run.leads:
        for name in TABLES:
            run.write(name, found.table(name))
    return Subject(None, trace, found)
