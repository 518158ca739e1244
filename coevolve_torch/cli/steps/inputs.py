"""The trace and the model that a config names."""

from pathlib import Path
from typing import Any

import numpy as np

from coevolve_torch.cli.jobs.run import Run
from coevolve_torch.cli.schema import defaults
from coevolve_torch.cli.steps.modules import own_modules
from coevolve_torch.models.given import paper_model
from coevolve_torch.models.intensities.building import Intensities
from coevolve_torch.models.interface import TERMS, EventModel
from coevolve_torch.models.loading import check_ability, load_model
from coevolve_torch.questions.diagnostics.overview import overview
from coevolve_torch.storage import datasets
from coevolve_torch.storage.opening import read_trace
from coevolve_torch.storage.partitions.storage import is_partitioned
from coevolve_torch.support.devices import choose_device
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import flatten
from coevolve_torch.support.messages import joined
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.tally import counted, events_in_words
from coevolve_torch.trace.trace import Trace, locate_ids

_FILES = ("events", "follows", "retweets", "tweets", "edges", "users")
_NOT_OPTIONS = ("dataset", "folder", "events", "edges", "users")
LAYERS = ("width", "depth", "dropout")
_NOT_OF_TERMS = ("name", "path", "params", "intensities", *LAYERS)
_WITH_A_SAVED_MODEL = (
    "name",
    "path",
    "prior",
    "intensities",
)  # the keys of `model` that may differ from their defaults then


def trace_from(data: dict[str, Any]) -> Trace:
    """From the config's group `data`."""
    options = {key: value for key, value in data.items() if key not in _NOT_OPTIONS}
    options["columns"] = column_names(data)
    if data["dataset"] is None:
        return read_trace(data["events"], data["edges"], data["users"], **options)
    for key in _FILES:
        if data.get(key):
            raise CoevolveError(f"data={data['dataset']} brings its own files. Leave out data.{key}.")
    return getattr(datasets, data["dataset"])(data["folder"], **options)


def read_input(run: Run) -> Trace:
    """Read the trace, and show the user what is in it."""
    with Progress("Reading"):
        trace = trace_from(run.config["data"])
    describe(run, trace)
    return trace


def describe(run: Run, trace: Trace) -> None:
    """Print what is in a trace, and add it to the metrics."""
    found = overview(trace)
    run.metrics |= {"events": trace.event_counts(), "data": found}
    run.say(trace)
    facts = [f"{found['links']:,} links at the end", f"{found['ties']:,} events tie with an earlier one"]
    if found["unexposed_share"] is not None:
        retweets = "retweets (sampled)" if found["unexposed_sampled"] else "retweets"
        facts.append(f"{found['unexposed_share']:.1%} of {retweets} have no earlier exposure")
    run.say(f"  {'; '.join(facts)}")


def describe_partitions(run: Run, index: dict[str, Any]) -> None:
    """As `describe`, from a partitioned trace's index alone."""
    partitions = len(index["rows"])
    remarks = [*counted(index["counts"]), *index["notes"]]
    shown = {key: index[key] for key in ("users", "start", "end", "counts")}
    run.metrics |= {"events": index["events"], "data": {**shown, "partitions": partitions, "remarks": remarks}}
    heading = f"Trace of {index['users']:,} users in {partitions:,} partitions: {events_in_words(index['events'])}"
    run.say(joined("\n  ", [heading, *remarks]))


def folder_to_share(config: dict[str, Any]) -> Path | None:
    """The partitioned trace that the config names, if it is to be read as it is."""
    events = config["data"]["events"]
    options = flatten({"data": config["data"]})
    changed = any(value != defaults().get(key) for key, value in options.items() if key != "data.events")
    return Path(events).expanduser() if is_partitioned(events) and not changed else None


def model_keywords(config: dict[str, Any]) -> dict[str, Any]:
    """The group `model`, as the options of a table of terms."""
    return {key: value for key, value in config["model"].items() if key not in _NOT_OF_TERMS}


def given_model(run: Run) -> EventModel | None:
    """The saved model or the table of parameters, if the run's config names one."""
    modules = own_modules(run)
    model = model_named_in(run.config, modules)
    if modules and model is not None and model.can(TERMS):
        raise CoevolveError("A saved model is used as it is, and this one has no module. Leave model.intensities out.")
    return model


def model_named_in(config: dict[str, Any], modules: Intensities) -> EventModel | None:
    """The config may be a stored one, so no code that it names is run."""
    chosen = config["model"]
    if chosen["path"] is not None:
        _refuse_changes(chosen)
        model = load_model(str(chosen["path"]), modules=modules)
    elif chosen["params"] is not None:
        if chosen["name"] != "paper":
            raise CoevolveError("model.params holds the paper's weights. Set model=paper, or use model.path.")
        unit = config["data"]["time_unit"]
        model = paper_model(chosen["params"], time_unit=unit, intensities=modules, **model_keywords(config))
    else:
        return None
    return model.to(choose_device(config["device"]))


def _refuse_changes(chosen: dict[str, Any]) -> None:
    for key, value in chosen.items():
        if value != defaults()[f"model.{key}"] and key not in _WITH_A_SAVED_MODEL:
            raise CoevolveError(
                f"A saved model is used as it is, so model.{key} has no effect. Leave it out, or fit again."
            )


def given_able(run: Run, ability: str, wish: str) -> EventModel | None:
    """As `given_model`, for a task that not every model can do. One that cannot is refused before it is fitted."""
    model = given_model(run)
    check_ability(model or run.config["model"]["name"], ability, wish)
    return model


def note_strangers(run: Run, model: EventModel, trace: Trace) -> None:
    """Say where a model meets users or a time unit that are not its own."""
    new = int(np.sum(locate_ids(trace.ids, model.ids) < 0))
    if new and len(model.ids) and not model.closed:
        run.note(f"{new:,} of the {len(trace.ids):,} users are new to the model, and have its shared weights.")
    if run.config["data"]["time_unit"] is not None and trace.unit != model.unit:
        run.note(f"Rates and horizons are in the model's own time unit, {float(model.unit):g} on the trace's clock.")


def column_names(data: dict[str, Any]) -> dict[str, str]:
    """The columns that the user has named, by their roles."""
    return {key: str(name) for key, name in data["columns"].items() if name is not None}
