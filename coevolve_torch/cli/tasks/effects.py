"""What makes users choose one source over another, as a table of effects."""

from coevolve_torch.cli.inputs import read_input
from coevolve_torch.cli.run import Run, Subject
from coevolve_torch.questions.effects.effects import effects
from coevolve_torch.questions.effects.result import effects_together
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import write_text
from coevolve_torch.trace.kinds import PAIR_KINDS


def perform(run: Run) -> Subject | None:
    """Unless a process is named, each that has events is tried, and one that cannot be estimated gets a note."""
    trace, options = read_input(run), dict(run.config["effects"])
    named, found, refusals = options.pop("process"), {}, {}
    options |= {key: run.config[key] for key in ("seed", "device")}
    for process in [named] if named else [p for p in PAIR_KINDS if trace.event_counts()[p]] or PAIR_KINDS[:1]:
        try:
            with run.progress(f"Effects on {process}s", unit=" events") as bar:
                found[process] = effects(trace, process, **options, progress=bar.update)
            run.say(found[process])
        except CoevolveError as error:
            refusals[process] = error
    if not found:
        raise next(iter(refusals.values()))
    for process, refusal in refusals.items():
        run.note(f"There is no table for {process}s: {refusal}")
    run.metrics["effects"], table = effects_together(found)
    if run.leads:
        run.write("effects", table)
        write_text(run.path("effects.tex"), "\n".join(one.to_latex() for one in found.values()))
    return Subject(None, trace)
