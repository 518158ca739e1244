"""One of the paper's studies."""

from functools import partial

from omegaconf import OmegaConf

from coevolve_torch.cli.jobs.run import Run
from coevolve_torch.cli.schema import group_options, names_trace
from coevolve_torch.cli.steps.inputs import read_input
from coevolve_torch.reporting.plots.style import drawing, save_png
from coevolve_torch.studies.catalogue import STUDIES
from coevolve_torch.studies.study import Study
from coevolve_torch.support.errors import CoevolveError, check_choice


def perform(run: Run) -> None:
    config = run.config
    study = config["study"]
    if study is None:
        raise CoevolveError(f"Name a study, as in study=recovery. Choose from: {', '.join(group_options('study'))}.")
    check_choice("study.name", study["name"], STUDIES)
    smaller = study.pop("when_quick")
    if study["quick"]:
        study = OmegaConf.to_container(OmegaConf.merge(study, smaller))
        config["study"] = study  # so that config.yaml has the sizes that were used
    reader = partial(read_input, run) if names_trace(config) else None
    done = Study(study, config["seed"], config["device"], config["evaluation"], reader, run.note)
    STUDIES[study["name"]](done)
    if done.drawn is not None:
        with drawing():
            save_png(done.drawn, run.path(f"{study['name']}.png"))
            run.tensorboard.figure(study["name"], done.drawn)
    for name, table in done.tables.items():
        run.write(name, table)
    run.metrics |= done.metrics
