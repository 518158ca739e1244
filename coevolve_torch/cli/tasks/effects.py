"""What makes users choose one source over another, as a table of effects."""

from coevolve_torch.cli.jobs.run import Run, Subject
from coevolve_torch.cli.steps.inputs import read_input
from coevolve_torch.questions.effects.effects import effects
from coevolve_torch.questions.effects.result import effects_together
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import write_text
from coevolve_torch.support.messages import Message
from coevolve_torch.trace.kinds import PAIR_KINDS
from coevolve_torch.trace.trace import Trace


def perform(run: Run) -> Subject | None:
    """Unless a process is named, each that has events is tried, and one that cannot be estimated gets a note."""
    trace = read_input(run)
    options = run.config["effects"] | {key: run.config[key] for key in ("seed", "device")}
    named = options.pop("process")
    found = {}
    refusals = {}
    for process in [named] if named else _processes_of(trace):
        try:
            found[process] = effects(trace, process, **options)
        except CoevolveError as error:
            refusals[process] = error
        else:
            run.say(found[process])
    if not found:
        raise next(iter(refusals.values()))
    for process, refusal in refusals.items():
        run.note(Message(f"There is no table for {process}s: ", refusal.message))
    run.metrics["effects"], table = effects_together(found)
    if run.leads:
        run.write("effects", table)
        write_text(run.path("effects.tex"), "\n".join(one.to_latex() for one in found.values()))
    return Subject(None, trace)


def _processes_of(trace: Trace) -> list[str]:
    """Those that have events, or else the first, whose refusal will say that there are none."""
    counts = trace.event_counts()
    return [process for process in PAIR_KINDS if counts[process]] or [PAIR_KINDS[0]]
