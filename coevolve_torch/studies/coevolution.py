"""Studies of how the retweets of a source and the follows of her rise and fall together."""

import numpy as np
import polars as pl
import scipy.stats

from coevolve_torch.fitting.fit import fit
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
from coevolve_torch.trace.clock import time_unit
from coevolve_torch.trace.kinds import FOLLOW
from coevolve_torch.trace.trace import Trace

_BOTH, _SOURCES_PER_RUN = ("retweet", "follow"), 5


def simulated(study: Study) -> None:
    model, bins, lags, curves = (
        synthetic(study, study.seed),
        round(study["end"] / study["bin"]),
        study["lags"],
        [],
    )
    with study.figure(1, 3) as axes, study.progress("Runs", study["runs"]) as bar:
        for number in range(study["runs"]):
            trace = simulate(model, end=study["end"], max_events=study["max_events"], seed=study.seed + number)
            if trace.stop_reason != "end":
                raise CoevolveError(
                    f"Run {number} exploded by time {trace.end:.4g}. Lower study.end, or raise study.max_events."
                )
            plan = model.plan(trace)
            for source in range(_SOURCES_PER_RUN):
                retweets, follows = (source_intensity(model, plan, process, source, bins) for process in _BOTH)
                curves.append([cross_covariance(retweets, follows, lags, centred) for centred in (False, True)])
            if not number:
                figures.intensities(model, trace, ax=axes[0, 0])
            bar.update()
        lag, means = (
            np.arange(-lags, lags + 1) * study["end"] / bins,
            dict(zip(("product", "covariance"), np.mean(curves, axis=0), strict=True)),
        )
        for ax, (name, mean), title in zip(
            axes[0, 1:], means.items(), ("as in the paper", "with the means removed"), strict=True
        ):
            ax.plot(lag, mean, **series(0))
            ax.set(
                xlabel="lag of follows after retweets (time units)", ylabel=f"mean {name} (per time unit²)", title=title
            )
    study.metrics["peak_lag"] = {name: lag[mean.argmax()] for name, mean in means.items()}
    study.write("coevolution", pl.DataFrame({"lag": lag, **means}))


def real(study: Study) -> None:
    if study.read_trace is None:
        raise CoevolveError("This study needs a trace. Add data.events=FILE, or data=github2013.")
    trace, bins, lags = study.read_trace(), study["bins"], study["lags"]
    model = fit(trace, "paper", prior=1, device=study.device).model.cpu()
    sources, (unit, size) = busiest_sources(trace, study["sources"]), time_unit(trace, trace.duration * lags / bins)

    def curves(one: Trace) -> Array:
        retweets, follows = (binned_rates(one, process, sources, bins) * size for process in _BOTH)
        return cross_covariance(retweets, follows, lags)

    runs = [resimulate(model, trace, seed=study.seed + n, max_events=5 * len(trace)) for n in range(study["runs"])]
    whole = [curves(one) for one in runs if one.stop_reason == "end"]
    found = {"observed": curves(trace), **({"simulated": np.mean(whole, axis=0)} if whole else {})}
    if capped := len(runs) - len(whole):
        study.note(
            f"{capped} of {len(runs)} simulations exploded past five times the trace's events, and are left out."
        )
    weights, follows = {name: w.detach().numpy() for name, w in model.weights().items()}, trace.kind == FOLLOW
    gained = [
        np.bincount(trace.source[follows], w, len(trace.ids))[sources]
        for w in (weights["alpha"][trace.user[follows]], None)
    ]
    # α belongs to the follower, so a source is given the mean α of those who followed her.
    against = {"alpha": gained[0] / np.maximum(gained[1], 1) * size, "beta": weights["beta"][sources] * size}
    mean, residuals, lag = (
        found["observed"].mean(1),
        check_residuals(model, trace),
        np.arange(-lags, lags + 1) * trace.duration / bins / size,
    )
    with study.figure(2, 3) as axes:
        for ax, source in zip(axes[0, :2], sources, strict=False):
            figures.intensities(model, trace, trace.ids[int(source)], ax)
        for index, (name, values) in enumerate(found.items()):
            axes[0, 2].plot(lag, values.mean(0), label=name, **series(index))
        per = f"per {unit.removesuffix('s')}"
        axes[0, 2].set(
            xlabel=f"lag of follows after retweets ({unit})",
            ylabel=f"covariance ({per}²)",
            title=f"{capped} runs capped" * bool(capped),
        )
        axes[0, 2].legend()
        for ax, values, label in zip(axes[1], against.values(), ("mean α of her followers", "β"), strict=False):
            ax.plot(values, mean, linestyle="none", **series(0, True))
            ax.set(xlabel=f"{label} ({per})", ylabel=f"mean covariance ({per}²)")
            ax.locator_params(axis="x", nbins=4)
        figures.qq(residuals, axes[1, 2])
    study.metrics["spearman"] = {
        name: scipy.stats.spearmanr(v, mean).statistic if np.ptp(v) and np.ptp(mean) else None
        for name, v in against.items()
    }
    study.metrics["peak"] = {
        name: {"lag": lag[v.mean(0).argmax()], "height": v.mean(0).max()} for name, v in found.items()
    }
    study.metrics["ks"] = dict(residuals.tests.select("process", "ks").iter_rows())
    study.write(
        "real_coevolution", pl.DataFrame({"lag": lag, **{name: values.mean(0) for name, values in found.items()}})
    )
    study.write("sources", pl.DataFrame({"source": trace.ids.gather(sources), **against, "mean_covariance": mean}))
