"""The proving ground: `influence` and the model's attribution, on networks where the truth is known."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.fitting.fit import fit
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.questions.diagnostics.shares import explain
from coevolve_torch.questions.influence.association import exposure_test
from coevolve_torch.questions.influence.clusters import interval
from coevolve_torch.questions.influence.influence import influence
from coevolve_torch.questions.influence.mirror import LEVEL
from coevolve_torch.reporting.plots.style import GREY, series
from coevolve_torch.storage.opening import read_trace
from coevolve_torch.studies.known_truth import COMMON_CAUSES, HARDER_CAUSES, Recipe, draw_network, varied
from coevolve_torch.studies.study import Study
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.trace import Trace

# The causes that each name stands for. These are the ones that are pooled.
_COMMON = {"none": (), **{cause: (cause,) for cause in COMMON_CAUSES}, "together": COMMON_CAUSES}
_POOLED = "pooled"
_LARGEST_SHARE = 0.8  # nearer to 1, the caused retweets of a network would run away
_FEWEST_USERS = 10  # with fewer, the communities are hardly more than single users
_COVERAGE = 0.9  # the level of the intervals of `influence` and of `interval`


def proving_ground(study: Study) -> None:
    """Each cause with no effect, and with one. A cause may be several, joined by +."""
    _check(study)
    runs = pl.DataFrame(_runs(study))
    pooled = runs.filter(pl.col("cause").is_in(list(_COMMON))).with_columns(cause=pl.lit(_POOLED))
    table = _summarised(pl.concat([pooled, runs]))
    study.write("influence", table)
    study.write("influence_runs", runs)
    for row in table.filter(cause=_POOLED).drop("cause").to_dicts():
        process = row.pop("process")
        method = row.pop("method")
        study.metrics.setdefault(method, {})[process] = row
        study.note(
            f"{method}, {process}s: false alarms {row['false_alarms']:.0%}, power {row['power']:.0%}, "
            f"bias {row['bias']:+.3f}, coverage {row['coverage']:.0%}."
        )
    _draw(study, table.filter(process="follow"))


def _runs(study: Study) -> list[dict[str, Any]]:
    """A row for each network, process and method."""
    sizes = {key: study[key] for key in ("users", "links", "follows", "retweets", "half_life")}
    cases = list(product(study["causes"], (0.0, study["share"]), range(study["runs"])))
    rows = []
    with Progress("Networks", len(cases)) as progress:
        for index, (name, share, run) in enumerate(cases):
            seed = study.seed * len(cases) + index
            recipe = Recipe(_causes(name), follow_share=share, retweet_share=share, **sizes)
            network = draw_network(varied(recipe, seed), seed)
            trace = read_trace(network.events, network.edges, start=0, end=1)
            for estimate in _estimates(trace, study.device, with_model=run < study["model_runs"]):
                truth = network.caused.get(estimate["process"], 0.0)
                rows.append({"cause": name, "seed": seed, "effect": share > 0, "truth": truth, **estimate})
            progress.advance()
    return rows


def _causes(name: str) -> list[str]:
    """Those of a `Recipe` that an entry of study.causes stands for."""
    causes: list[str] = []
    for part in name.split("+"):
        check_choice("study.causes", part, [*_COMMON, *HARDER_CAUSES])
        causes += _COMMON.get(part, (part,))
    return causes


def _check(study: Study) -> None:
    """Refuse bad settings before the first network is drawn."""
    for key in ("users", "links", "follows", "retweets", "runs"):
        check_number(f"study.{key}", study[key], whole=True)
    for key in ("half_life", "share"):
        check_number(f"study.{key}", study[key])
    check_number("study.model_runs", study["model_runs"], whole=True, zero=True)
    has_causes = isinstance(study["causes"], list) and study["causes"]
    if study["share"] > _LARGEST_SHARE or study["users"] < _FEWEST_USERS or not has_causes:
        raise CoevolveError(
            f"The study needs a study.share of at most {_LARGEST_SHARE}, {_FEWEST_USERS} study.users, and a list of "
            "study.causes."
        )
    for name in study["causes"]:
        _causes(str(name))


def _estimates(trace: Trace, device: str, with_model: bool) -> Iterator[dict[str, Any]]:
    for process, found in influence(trace).processes().items():
        numbers = {"share": found.share, "low": found.low, "high": found.high, "p_value": found.p_value}
        yield {"process": process, "method": "influence", **numbers}
    if with_model:
        yield {"process": "follow", "method": "model", **_attribution(trace, device)}


def _attribution(trace: Trace, device: str) -> dict[str, float]:
    """The paper's model fits each user apart, so the spread of their totals gives its share an interval."""
    terms = [Term("mu", "follow"), Term("alpha", "follow", "exposure")]
    model = fit(trace, terms, prior=0, device=device).model
    users = explain(model, trace).users
    follows = users["follows"].to_numpy()
    shares = users["share_alpha"].fill_null(0).to_numpy()
    share = float(follows @ shares / follows.sum())
    variance = np.sum((follows * (shares - share)) ** 2) / follows.sum() ** 2
    low, high = interval(share, variance).clip(0, 1).tolist()
    return {"share": share, "low": low, "high": high, "p_value": exposure_test(trace).p_value}


def _summarised(runs: pl.DataFrame) -> pl.DataFrame:
    """How each method does over the networks of each cause."""
    effect = pl.col("effect")
    rejects = pl.col("p_value") < LEVEL
    error = pl.col("share") - pl.col("truth")
    return runs.group_by("cause", "process", "method", maintain_order=True).agg(
        networks=effect.sum(),
        false_alarms=rejects.filter(~effect).mean(),
        share_with_no_effect=pl.col("share").filter(~effect).mean(),
        power=rejects.filter(effect).mean(),
        bias=error.filter(effect).mean(),
        absolute_error=error.abs().filter(effect).mean(),
        coverage=pl.col("truth").is_between("low", "high").filter(effect).mean(),
    )


def _draw(study: Study, table: pl.DataFrame) -> None:
    """A panel for each measure, with a line at its ideal value, and a row for each cause."""
    causes = table["cause"].unique(maintain_order=True).to_list()
    measures = {
        "false_alarms": ("false alarms, with no effect", LEVEL),
        "share_with_no_effect": ("share found, with no effect", 0),
        "bias": (f"error of the share, when it is {study['share']:.0%}", 0),
        "coverage": (f"{_COVERAGE:.0%} intervals that hold the truth", _COVERAGE),
    }
    places = range(len(causes))
    with study.figure(1, len(measures), (3.1, 1.2 + 0.22 * len(causes))) as axes:
        for ax, (measure, (label, ideal)) in zip(axes[0], measures.items(), strict=True):
            ax.axvline(ideal, color=GREY, linewidth=0.8)
            for index, rows in enumerate(table.partition_by("method")):
                ax.plot(rows[measure], places, linestyle="none", label=rows["method"][0], **series(index, True))
            ax.set_yticks(places, ["" for _ in causes])
            ax.set(xlabel=label, ylim=(len(causes) - 0.5, -0.5))
            ax.grid(axis="y", linewidth=0.3)
        first = axes[0, 0]
        first.set_yticks(places, [cause.replace("_", " ") for cause in causes])
        first.figure.legend(*first.get_legend_handles_labels(), loc="outside upper center", ncols=2)
