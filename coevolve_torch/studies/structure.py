"""Studies of the graphs and cascades that the model grows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from coevolve_torch.questions.structure.cascades import SHAPES, cascades
from coevolve_torch.questions.structure.networks import graph_after, network_statistics, snapshot
from coevolve_torch.reporting import figures
from coevolve_torch.reporting.plots.layout import spring_layout
from coevolve_torch.reporting.plots.structure import tail
from coevolve_torch.reporting.plots.style import COLOURS, GREY, empty, series
from coevolve_torch.simulation.simulate import simulate
from coevolve_torch.studies.study import Study, synthetic
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.files import flatten
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.kinds import FOLLOW, RETWEET
from coevolve_torch.trace.trace import Trace

_LETTERS = {"alpha": "α", "beta": "β"}
_FIRST_SNAPSHOT = 0.02  # as a share of the final links: early enough to show the diameter rise
_GROWTH_LABELS = {"diameter": "diameter (links)", "clustering": "mean local clustering"}
_RASTER_DIGITS = 3  # of a time as a share of the run; marks that are closer could not be told apart
_RASTER_MARKS = {
    RETWEET: {"label": "retweets", "marker": "|", "s": 5, "linewidths": 0.4},
    FOLLOW: {"label": "follows", "marker": "o", "s": 2, "linewidths": 0},
}


class _Variant(NamedTuple):
    """One simulation, with value `number` of the varied weight `group`. `facts` start its rows of the table."""

    group: int
    number: int
    title: str
    facts: dict[str, Any]
    trace: Trace

    @property
    def capped(self) -> bool:
        """Whether it exploded before the study's own rule stopped it."""
        return self.facts["capped"]

    @property
    def label(self) -> str:
        return f"{self.title} (capped at {len(self.trace):,} events)" if self.capped else self.title


def _count_variants(study: Study) -> int:
    return sum(len(values) for values in study["vary"].values())


def _variants(study: Study, **rule: Any) -> Iterator[_Variant]:
    """Simulate each value of each varied weight, until this rule of `simulate` stops it."""
    with Progress("Settings", _count_variants(study)) as progress:
        for group, (name, values) in enumerate(study["vary"].items()):
            for number, value in enumerate(values):
                model = synthetic(study, study.seed, **{name: value})
                trace = simulate(model, max_events=study["max_events"], seed=study.seed, **rule)
                capped = trace.stop_reason not in rule
                if capped:
                    study.note(f"{name}={value} exploded, and ended at {len(trace):,} events, at time {trace.end:.4g}.")
                weights = study["weights"] | {name: value}
                facts = {"varied": name, **weights, "events": len(trace), "end": trace.end, "capped": capped}
                yield _Variant(group, number, f"{_LETTERS.get(name, name)} = {value}", facts, trace)
                progress.advance()


def _write(study: Study, rows: list[dict[str, Any]]) -> None:
    study.write(study["name"], pl.DataFrame(rows, infer_schema_length=None))


def degrees(study: Study) -> None:
    """The distribution of follower counts, against a Poisson and a power law."""
    rows = []
    most_values = max(len(values) for values in study["vary"].values())
    with study.figure(len(study["vary"]), most_values, (3.6, 3.0)) as axes:
        for variant in _variants(study, sparsity=study["sparsity"]):
            trace = variant.trace
            ax = axes[variant.group, variant.number]
            figures.degrees({"simulated": trace}, ax)
            ax.set_title(variant.label)
            fits = network_statistics(trace, 0).fits["followers"]
            fits = fits | {"power_law": fits["power_law"] or {}}  # with no such fit, its columns stay empty
            rows.append({**variant.facts, "links": trace.event_counts()["follow"], **flatten(fits)})
    _write(study, rows)


def growth(study: Study) -> None:
    """The diameter or the clustering against sparsity, whichever the study is named for."""
    measure = study["name"]
    shares = np.geomspace(_FIRST_SNAPSHOT, 1, study["snapshots"])
    links = (shares * study["sparsity"] * study["users"] * (study["users"] - 1)).astype(int)
    rows = []
    with study.figure(1, len(study["vary"]), (5.0, 3.5)) as axes:
        for variant in _variants(study, sparsity=study["sparsity"]):
            trace = variant.trace
            points = [
                {**variant.facts, "time": trace.time[event], **snapshot(trace, event + 1)}
                for event in _follows_that_reach(links, trace)
            ]
            rows += points
            sparsities = [point["sparsity"] for point in points]
            values = [point[measure] for point in points]
            ax = axes[0, variant.group]
            ax.semilogx(sparsities, values, label=variant.label, **series(variant.number, True))
            ax.set(xlabel="sparsity (links / pairs)", ylabel=_GROWTH_LABELS[measure])
            ax.legend()
    _write(study, rows)


def _follows_that_reach(links: Array, trace: Trace) -> list[int]:
    """The distinct rows after which there are so many links, with the last follow for a number never reached."""
    follows = np.flatnonzero(trace.kind == FOLLOW)
    if not len(follows):
        return []
    reached = np.unique(np.clip(links, 1, len(follows)))
    return follows[reached - 1].tolist()


def snapshots(study: Study) -> None:
    """The graph at some times, and a raster of the retweets and follows of some sources."""
    times = study["times"]
    rows: list[dict[str, Any]] = []
    with study.figure(_count_variants(study), len(times) + 1, (2.6, 2.7)) as axes:
        for row, variant in enumerate(_variants(study, end=times[-1])):
            *graph_axes, raster_ax = axes[row]
            rows += _draw_snapshots(graph_axes, variant, study)
            _draw_raster(raster_ax, variant.trace, study["raster_users"])
    _write(study, rows)


def _draw_snapshots(axes: list[Axes], variant: _Variant, study: Study) -> list[dict[str, Any]]:
    """Returns a row for each graph drawn. A run that was capped shows its last graph once."""
    trace = variant.trace
    rows: list[dict[str, Any]] = []
    for ax, wanted in zip(axes, study["times"], strict=True):
        has_shown_last = bool(rows) and rows[-1]["time"] == trace.end
        if wanted > trace.end and len(trace) == study["max_events"] and has_shown_last:
            empty(ax, f"No t = {wanted}: the run\nwas capped before it.")
            continue
        time = min(wanted, trace.end)
        events = int(np.searchsorted(trace.time, time, "right"))
        _draw_graph(ax, trace, events, study.seed)
        remark = " (capped)" if variant.capped and time == trace.end else ""
        ax.set_title(f"{variant.title}, t = {time:.3g}{remark}")
        _, source = trace.links_after(events)
        most_followers = int(np.bincount(source, minlength=1).max())
        rows.append({**variant.facts, "time": time, **snapshot(trace, events), "most_followers": most_followers})
    return rows


def _draw_graph(ax: Axes, trace: Trace, events: int, seed: int) -> None:
    """The graph after so many events. A user's dot grows with her followers."""
    places = spring_layout(graph_after(trace, events), seed)
    user, source = trace.links_after(events)
    lines = np.stack([places[user], places[source]], axis=1).tolist()
    ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.2, alpha=0.5))
    followers = np.bincount(source, minlength=len(places))
    ax.scatter(places[:, 0], places[:, 1], s=2 + 0.3 * followers, color=COLOURS[0], zorder=2, linewidths=0)
    ax.set_axis_off()


def _draw_raster(ax: Any, trace: Trace, sources: int) -> None:
    """When each of the first so many sources was retweeted, and followed."""
    for index, (kind, style) in enumerate(_RASTER_MARKS.items()):
        chosen = (trace.kind == kind) & (trace.source < sources)
        rounded = np.round(trace.time[chosen] / trace.end, _RASTER_DIGITS) * trace.end
        time, source = np.unique(np.stack([rounded, trace.source[chosen]]), axis=1)
        ax.scatter(time, source, color=COLOURS[index], **style)
    ax.set(xlabel="time (time units)", ylabel="source")
    ax.legend(loc="lower center", bbox_to_anchor=(0.45, 1), ncols=2, markerscale=3, columnspacing=0.3, handletextpad=0)


def cascade_shapes(study: Study) -> None:
    """The shapes of small cascades, and the sizes and depths of all."""
    _, *small_shapes = SHAPES.values()  # the first is a post that nobody retweeted
    shapes = [*small_shapes, "larger"]
    rows = []
    with study.figure(len(study["vary"]), 3, (4.8, 3.6)) as axes:
        for variant in _variants(study, sparsity=study["sparsity"]):
            table = cascades(variant.trace).table
            retweeted = table.filter(pl.col("size") > 1)
            counts = dict(table["shape"].value_counts().iter_rows())
            shares = {shape: counts.get(shape, 0) / max(retweeted.height, 1) for shape in shapes}
            _draw_cascades(axes[variant.group], variant, table, shares)
            summary = {
                "cascades": table.height,
                "retweeted": retweeted.height,
                "size_mean": retweeted["size"].mean(),
                "size_max": retweeted["size"].max(),
                "depth_mean": retweeted["depth"].mean(),
                "depth_max": retweeted["depth"].max(),
            }
            rows.append(variant.facts | summary | shares)
        for ax in axes[:, 0]:
            ax.set(ylabel="share of retweeted cascades")
            ax.tick_params(axis="x", rotation=45)
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1))
    _write(study, rows)


def _draw_cascades(axes: Any, variant: _Variant, table: pl.DataFrame, shares: dict[str, float]) -> None:
    shape_ax, size_ax, depth_ax = axes
    style = series(variant.number, True)
    heights = [share or np.nan for share in shares.values()]  # 0 has no place on a logarithmic axis
    shape_ax.semilogy(list(shares), heights, label=variant.label, linestyle="none", **style)
    for ax, measure, unit in ((size_ax, "size", "posts"), (depth_ax, "depth", "generations")):
        tail(table[measure].to_numpy(), ax, **style)
        ax.set(xlabel=f"cascade {measure} ({unit})", ylabel="share of cascades as large")
