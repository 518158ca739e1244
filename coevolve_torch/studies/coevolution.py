"""Studies of how the retweets of a source and the follows of her rise and fall together."""

from collections.abc import Mapping

import numpy as np
import polars as pl
import scipy.stats
from matplotlib.axes import Axes

from coevolve_torch.fitting.fit import fit
from coevolve_torch.models.interface import EventModel
from coevolve_torch.questions.diagnostics.covariance import (
    binned_rates,
    busiest_sources,
    cross_covariance,
    source_intensity,
)
from coevolve_torch.questions.diagnostics.residuals import check_residuals
from coevolve_torch.reporting import figures
from coevolve_torch.reporting.plots.style import series
from coevolve_torch.simulation.simulate import resimulate, simulate
from coevolve_torch.studies.study import Study, synthetic
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.messages import Setting
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.clock import time_unit
from coevolve_torch.trace.kinds import FOLLOW
from coevolve_torch.trace.trace import Trace

_SOURCES_PER_RUN = 5  # the synthetic users are alike, so any will do; each costs a pass over the run
_MOST_GROWTH = 5  # a simulation with so many times the trace's events is taken to explode
_TITLES = {"product": "as in the paper", "covariance": "with the means removed"}


def simulated(study: Study) -> None:
    """The cross-covariance of a source's two intensities, in the paper's synthetic runs."""
    model = synthetic(study, study.seed)
    bins = round(study["end"] / study["bin"])
    lags = study["lags"]
    curves = []
    with study.figure(1, 3) as axes, Progress("Runs", study["runs"]) as progress:
        for run in range(study["runs"]):
            trace = _whole_run(study, model, run)
            plan = model.plan(trace)
            for source in range(_SOURCES_PER_RUN):
                retweets = source_intensity(model, plan, "retweet", source, bins)
                follows = source_intensity(model, plan, "follow", source, bins)
                curves.append([cross_covariance(retweets, follows, lags, centred) for centred in (False, True)])
            if run == 0:
                figures.intensities(model, trace, ax=axes[0, 0])
            progress.advance()

        lag = np.arange(-lags, lags + 1) * study["end"] / bins
        product, covariance = np.mean(curves, axis=0)
        means = {"product": product, "covariance": covariance}
        for ax, (name, mean) in zip(axes[0, 1:], means.items(), strict=True):
            ax.plot(lag, mean, **series(0))
            ax.set_xlabel("lag of follows after retweets (time units)")
            ax.set_ylabel(f"mean {name} (per time unit²)")
            ax.set_title(_TITLES[name])
    study.metrics["peak_lag"] = {name: lag[mean.argmax()] for name, mean in means.items()}
    study.write("coevolution", pl.DataFrame({"lag": lag, **means}))


def _whole_run(study: Study, model: EventModel, run: int) -> Trace:
    trace = simulate(model, end=study["end"], max_events=study["max_events"], seed=study.seed + run)
    if trace.stop_reason != "end":
        raise CoevolveError(f"Run {run} exploded by time {trace.end:.4g}. Lower study.end, or raise study.max_events.")
    return trace


def real(study: Study) -> None:
    """The cross-covariance of the busiest sources in a trace, and in simulations of the model fitted to it."""
    if study.read_trace is None:
        raise CoevolveError(
            "This study needs a trace. Add ",
            Setting("data.events", "FILE"),
            ", or ",
            Setting("data", "github2013"),
            ".",
        )
    trace = study.read_trace()
    bins = study["bins"]
    lags = study["lags"]
    model = fit(trace, "paper", prior=1, device=study.device).model.cpu()
    sources = busiest_sources(trace, study["sources"])
    unit, unit_length = time_unit(trace, trace.duration * lags / bins)
    lag = np.arange(-lags, lags + 1) * trace.duration / bins / unit_length

    def covariances(of: Trace) -> Array:
        """Shape (sources, 2 * lags + 1)."""
        retweets = binned_rates(of, "retweet", sources, bins) * unit_length
        follows = binned_rates(of, "follow", sources, bins) * unit_length
        return cross_covariance(retweets, follows, lags)

    observed = covariances(trace)
    curves = {"observed": observed.mean(0)}
    replicas = _replicas(study, model, trace)
    if replicas:
        curves["simulated"] = np.mean([covariances(replica) for replica in replicas], axis=0).mean(0)
    capped = study["runs"] - len(replicas)
    if capped:
        study.note(
            f"{capped} of {study['runs']} simulations exploded past five times the trace's events, and are left out."
        )
    weights = {name: values * unit_length for name, values in _weights_of(sources, model, trace).items()}
    source_means = observed.mean(1)
    residuals = check_residuals(model, trace)

    with study.figure(2, 3) as axes:
        for ax, source in zip(axes[0, :2], sources, strict=False):
            figures.intensities(model, trace, trace.ids[int(source)], ax)
        _draw_curves(axes[0, 2], lag, curves, unit, capped)
        _draw_against(axes[1, 0], weights["alpha"], "mean α of her followers", source_means, unit)
        _draw_against(axes[1, 1], weights["beta"], "β", source_means, unit)
        figures.qq(residuals, axes[1, 2])

    study.metrics["spearman"] = {name: _spearman(values, source_means) for name, values in weights.items()}
    study.metrics["peak"] = {
        name: {"lag": lag[curve.argmax()], "height": curve.max()} for name, curve in curves.items()
    }
    study.metrics["ks"] = dict(residuals.tests.select("process", "ks").iter_rows())
    study.write("real_coevolution", pl.DataFrame({"lag": lag, **curves}))
    by_source = {"source": trace.ids.gather(sources), **weights, "mean_covariance": source_means}
    study.write("sources", pl.DataFrame(by_source))


def _replicas(study: Study, model: EventModel, trace: Trace) -> list[Trace]:
    """The simulations of the trace's window that reached its end."""
    limit = _MOST_GROWTH * len(trace)
    runs = (resimulate(model, trace, seed=study.seed + run, max_events=limit) for run in range(study["runs"]))
    return [run for run in runs if run.stop_reason == "end"]


def _weights_of(sources: Array, model: EventModel, trace: Trace) -> dict[str, Array]:
    """α belongs to the follower, so a source is given the mean α of those who followed her."""
    weights = model.weights()
    alpha = weights["alpha"].detach().numpy()
    beta = weights["beta"].detach().numpy()
    is_follow = trace.kind == FOLLOW
    followed = trace.source[is_follow]
    summed_alpha = np.bincount(followed, alpha[trace.user[is_follow]], len(trace.ids))
    follows = np.bincount(followed, minlength=len(trace.ids))
    return {"alpha": summed_alpha[sources] / np.maximum(follows[sources], 1), "beta": beta[sources]}


def _spearman(one: Array, other: Array) -> float | None:
    """None if either is constant."""
    if not np.ptp(one) or not np.ptp(other):
        return None
    return scipy.stats.spearmanr(one, other).statistic


def _per(unit: str) -> str:
    return f"per {unit.removesuffix('s')}"


def _draw_curves(ax: Axes, lag: Array, curves: Mapping[str, Array], unit: str, capped: int) -> None:
    for index, (name, curve) in enumerate(curves.items()):
        ax.plot(lag, curve, label=name, **series(index))
    ax.set_xlabel(f"lag of follows after retweets ({unit})")
    ax.set_ylabel(f"covariance ({_per(unit)}²)")
    if capped:
        ax.set_title(f"{capped} runs capped")
    ax.legend()


def _draw_against(ax: Axes, weights: Array, label: str, covariances: Array, unit: str) -> None:
    """A point for each source."""
    ax.plot(weights, covariances, linestyle="none", **series(0, True))
    ax.set_xlabel(f"{label} ({_per(unit)})")
    ax.set_ylabel(f"mean covariance ({_per(unit)}²)")
    ax.locator_params(axis="x", nbins=4)
