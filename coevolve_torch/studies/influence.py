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
from coevolve_torch.trace.trace import Trace

_SETTINGS = {"none": (), **{cause: (cause,) for cause in COMMON_CAUSES}, "together": COMMON_CAUSES}
_POOLED = "pooled"


def proving_ground(study: Study) -> None:
    """Each cause with no effect, and with one. A cause may be several, joined by +."""
    _check(study)
    sizes = {key: study[key] for key in ("users", "links", "follows", "retweets", "half_life")}
    cases = list(product(study["causes"], (0.0, study["share"]), range(study["runs"])))
    rows = []
    with study.progress("Networks", len(cases)) as bar:
        for index, (name, share, run) in enumerate(cases):
            seed, causes = study.seed * len(cases) + index, _causes(name)
            network = draw_network(varied(Recipe(causes, share, share, **sizes), seed), seed)
            trace = read_trace(network.events, network.edges, start=0, end=1)
            for row in _estimates(trace, study, run < study["model_runs"]):
                truth = network.caused.get(row["process"], 0.0)
                rows.append({"cause": name, "seed": seed, "effect": share > 0, "truth": truth, **row})
            bar.update()
    runs = pl.DataFrame(rows)
    pooled = runs.filter(pl.col("cause").is_in(list(_SETTINGS))).with_columns(cause=pl.lit(_POOLED))
    table = _summarised(pl.concat([pooled, runs]))
    study.write("influence", table)
    study.write("influence_runs", runs)
    for row in table.filter(cause=_POOLED).drop("cause").to_dicts():
        process, method = row.pop("process"), row.pop("method")
        study.metrics.setdefault(method, {})[process] = row
        study.note(
            f"{method}, {process}s: false alarms {row['false_alarms']:.0%}, power {row['power']:.0%}, "
            f"bias {row['bias']:+.3f}, coverage {row['coverage']:.0%}."
        )
    _draw(study, table.filter(process="follow"))


def _causes(name: str) -> list[str]:
    for part in name.split("+"):
        check_choice("study.causes", part, [*_SETTINGS, *HARDER_CAUSES])
    return [cause for part in name.split("+") for cause in _SETTINGS.get(part, (part,))]


def _check(study: Study) -> None:
    for key in ("users", "links", "follows", "retweets", "runs", "half_life", "share"):
        check_number(f"study.{key}", study[key], whole=key not in ("half_life", "share"))
    check_number("study.model_runs", study["model_runs"], whole=True, zero=True)
    if study["share"] > 0.8 or study["users"] < 10 or not isinstance(study["causes"], list) or not study["causes"]:
        raise CoevolveError("The study needs a study.share of at most 0.8, 10 study.users, and a list of study.causes.")
    for name in study["causes"]:
        _causes(str(name))


def _estimates(trace: Trace, study: Study, with_model: bool) -> Iterator[dict[str, Any]]:
    for process, found in influence(trace).processes().items():
        numbers = {key: getattr(found, key) for key in ("share", "low", "high", "p_value")}
        yield {"process": process, "method": "influence", **numbers}
    if with_model:
        yield {"process": "follow", "method": "model", **_attribution(trace, study.device)}


def _attribution(trace: Trace, device: str) -> dict[str, float]:
    """The paper's model fits each user apart, so the spread of their totals gives its share an interval."""
    terms = [Term("mu", "follow"), Term("alpha", "follow", "exposure")]
    users = explain(fit(trace, terms, prior=0, device=device).model, trace).users
    follows, shares = users["follows"].to_numpy(), users["share_alpha"].fill_null(0).to_numpy()
    share = float(follows @ shares / follows.sum())
    low, high = interval(share, np.sum((follows * (shares - share)) ** 2) / follows.sum() ** 2).clip(0, 1).tolist()
    return {"share": share, "low": low, "high": high, "p_value": exposure_test(trace).p_value}


def _summarised(runs: pl.DataFrame) -> pl.DataFrame:
    effect, rejects, error = pl.col("effect"), pl.col("p_value") < LEVEL, pl.col("share") - pl.col("truth")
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
    causes = table["cause"].unique(maintain_order=True).to_list()
    measures = {
        "false_alarms": ("false alarms, with no effect", LEVEL),
        "share_with_no_effect": ("share found, with no effect", 0),
        "bias": (f"error of the share, when it is {study['share']:.0%}", 0),
        "coverage": ("90% intervals that hold the truth", 0.9),
    }
    with study.figure(1, len(measures), (3.1, 1.2 + 0.22 * len(causes))) as axes:
        for ax, (measure, (label, ideal)) in zip(axes[0], measures.items(), strict=True):
            ax.axvline(ideal, color=GREY, linewidth=0.8)
            for index, ((method,), rows) in enumerate(table.group_by("method", maintain_order=True)):
                ax.plot(rows[measure], range(len(causes)), linestyle="none", label=method, **series(index, True))
            ax.set_yticks(range(len(causes)), [c.replace("_", " ") * (ax is axes[0, 0]) for c in causes])
            ax.set(xlabel=label, ylim=(len(causes) - 0.5, -0.5))
            ax.grid(axis="y", linewidth=0.3)
        axes[0, 0].figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
