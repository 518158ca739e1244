"""How the estimates of known weights improve with more training events."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import polars as pl
import scipy.stats

from coevolve_torch.fitting.fit import fit
from coevolve_torch.fitting.held_out import held_out_likelihood
from coevolve_torch.models.interface import EventModel
from coevolve_torch.reporting.plots.style import series
from coevolve_torch.simulation.simulate import simulate
from coevolve_torch.studies.study import KNOWN_DECAYS, Study, synthetic
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.choices import TRIGGERS
from coevolve_torch.support.progress import Progress

_ERRORS = {"relative_mae": "mean relative error", "median_error": "median relative error", "tau": "Kendall's τ"}
_LIKELIHOODS = {"test_log_likelihood": "fitted, prior=1", "true_log_likelihood": "true weights"}


def recovery(study: Study) -> None:
    """Fit ever longer starts of simulated traces, with each trigger, and average over the runs."""
    rows: list[dict[str, Any]] = []
    with Progress("Runs", len(TRIGGERS) * study["runs"]) as progress:
        for trigger, run in product(TRIGGERS, range(study["runs"])):
            rows += _one_run(study, trigger, study.seed + run)
            progress.advance()
    table = pl.DataFrame(rows).fill_nan(None).group_by("trigger", "weight", "events", maintain_order=True).mean()
    study.write("recovery", table)
    with study.figure(len(TRIGGERS), len(_ERRORS) + 1, (3.6, 3.0)) as axes:
        for row_of_axes, trigger in zip(axes, TRIGGERS, strict=True):
            _draw(row_of_axes, table.filter(trigger=trigger), trigger)


def _one_run(study: Study, trigger: str, seed: int) -> Iterator[dict[str, Any]]:
    """A row for each number of training events and each weight."""
    truth = synthetic(study, seed, trigger)
    test_events = study["test_events"]
    trace = simulate(truth, max_events=study["events"][-1] + test_events, seed=seed)
    test = trace.window(start=trace.time[-test_events])
    options = {**KNOWN_DECAYS, "trigger": trigger, "device": study.device}

    def per_test_event(model: EventModel) -> float:
        return held_out_likelihood(model, test)["test_log_likelihood"] / test_events

    for events in study["events"]:
        training = trace.window(end=trace.time[events - 1])
        estimates = fit(training, "paper", **options).model.weights()
        # Without a prior, a weight with no event is 0, and a test event may then be impossible.
        with_prior = fit(training, "paper", prior=1, **options).model
        row = {
            "trigger": trigger,
            "events": events,
            "test_log_likelihood": per_test_event(with_prior),
            "true_log_likelihood": per_test_event(truth),
        }
        for name, true in truth.weights().items():
            errors = _errors(true.detach().numpy(), estimates[name].detach().cpu().numpy())
            yield {**row, "weight": name, **errors}


def _errors(true: Array, estimate: Array) -> dict[str, float]:
    relative = np.abs(estimate / true - 1)
    return {
        "relative_mae": relative.mean(),
        "median_error": np.median(relative),
        "tau": scipy.stats.kendalltau(true, estimate).statistic,
    }


def _draw(axes: Any, table: pl.DataFrame, trigger: str) -> None:
    """One trigger's row of panels: each error, and then the likelihood."""
    *error_axes, likelihood_ax = axes
    by_weight = table.partition_by("weight")
    for ax, (name, label) in zip(error_axes, _ERRORS.items(), strict=True):
        for index, rows in enumerate(by_weight):
            ax.plot(rows["events"] / 1000, rows[name], label=rows["weight"][0], **series(index, True))
        ax.set(ylabel=label, yscale="log" if name == "relative_mae" else "linear")

    rows = by_weight[0]  # the likelihoods are the same beside every weight
    for index, (name, label) in enumerate(_LIKELIHOODS.items()):
        likelihood_ax.plot(rows["events"] / 1000, rows[name], label=label, **series(index))
    likelihood_ax.set(ylabel="test log-likelihood (nats per event)")

    for ax in axes:
        ax.set(xlabel="training events (thousands)", title=f"trigger: {trigger}")
    error_axes[-1].legend(loc="lower right")
    likelihood_ax.legend(loc="lower right")
