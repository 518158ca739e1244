"""One of the paper's studies."""

from omegaconf import OmegaConf

from coevolve_torch.cli.outputs import conclude
from coevolve_torch.cli.run import Run
from coevolve_torch.cli.schema import group_options
from coevolve_torch.cli.studies import coevolution, learning, structure
from coevolve_torch.support.errors import CoevolveError, check_choice

STUDIES = {
    "coevolution": coevolution.simulated,
    "real_coevolution": coevolution.real,
    "degrees": structure.degrees,
    "diameter": structure.growth,
    "clustering": structure.growth,
    "snapshots": structure.snapshots,
    "cascades": structure.cascade_shapes,
    "recovery": learning.recovery,
    "prediction": learning.prediction,
}


def perform(run: Run) -> None:
    if (study := run.config["study"]) is None:
        raise CoevolveError(f"Name a study, as in study=recovery. Choose from: {', '.join(group_options('study'))}.")
    check_choice("study.name", study["name"], STUDIES)
    smaller = study.pop("when_quick")
    if study["quick"]:
        study = run.config["study"] = OmegaConf.to_container(OmegaConf.merge(study, smaller))
    STUDIES[study["name"]](run, study)
    conclude(run)
