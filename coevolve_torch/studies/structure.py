"""Studies of the graphs and cascades that the model grows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from matplotlib.collections import LineCollection

from coevolve_torch.questions.structure.cascades import SHAPES, cascades
from coevolve_torch.questions.structure.networks import graph_after, network_statistics, snapshot
from coevolve_torch.reporting import figures
from coevolve_torch.reporting.plots.layout import spring_layout
from coevolve_torch.reporting.plots.style import COLOURS, GREY, empty, series
from coevolve_torch.simulation.simulate import simulate
from coevolve_torch.studies.study import Study, synthetic
from coevolve_torch.support.files import flatten
from coevolve_torch.trace.kinds import FOLLOW, RETWEET
from coevolve_torch.trace.trace import Trace

_LETTERS = {"alpha": "α", "beta": "β"}


class Setting(NamedTuple):
    """One simulation: value `number` of the varied weight `group`."""

    group: int
    number: int
    label: str
    facts: dict[str, Any]
    trace: Trace


def _settings(study: Study, **stop: Any) -> Iterator[Setting]:
    with study.progress("Settings", sum(map(len, study["vary"].values()))) as bar:
        for group, (name, values) in enumerate(study["vary"].items()):
            for number, value in enumerate(values):
                model = synthetic(study, study.seed, **{name: value})
                trace = simulate(model, max_events=study["max_events"], seed=study.seed, **stop)
                capped = trace.stop_reason not in stop
                facts = {
                    "varied": name,
                    **study["weights"],
                    name: value,
                    "events": len(trace),
                    "end": trace.end,
                    "capped": capped,
                }
                cap = f" (capped at {len(trace):,} events)" * capped
                if capped:
                    study.note(f"{name}={value} exploded, and ended at {len(trace):,} events, at time {trace.end:.4g}.")
                yield Setting(group, number, f"{_LETTERS.get(name, name)} = {value}{cap}", facts, trace)
                bar.update()


def _write(study: Study, rows: list[dict[str, Any]]) -> None:
    study.write(study["name"], pl.DataFrame(rows, infer_schema_length=None))


def degrees(study: Study) -> None:
    rows = []
    with study.figure(len(study["vary"]), max(map(len, study["vary"].values())), (3.6, 3.0)) as axes:
        for group, number, label, facts, trace in _settings(study, sparsity=study["sparsity"]):
            figures.degrees({"simulated": trace}, axes[group, number]).set_title(label)
            fits = network_statistics(trace, 0).fits["followers"]
            rows.append(
                {
                    **facts,
                    "links": trace.event_counts()["follow"],
                    **flatten(fits | {"power_law": fits["power_law"] or {}}),
                }
            )
    _write(study, rows)


def growth(study: Study) -> None:
    """The diameter or the clustering against sparsity, whichever the study is named for."""
    rows, measure = [], study["name"]
    wanted = np.geomspace(0.02, 1, study["snapshots"]) * study["sparsity"] * study["users"] * (study["users"] - 1)
    with study.figure(1, len(study["vary"]), (5.0, 3.5)) as axes:
        for group, number, label, facts, trace in _settings(study, sparsity=study["sparsity"]):
            follows = np.flatnonzero(trace.kind == FOLLOW)
            events = follows[np.unique(np.clip(wanted.astype(int), 1, len(follows))) - 1] if len(follows) else follows
            points = [{**facts, "time": trace.time[event], **snapshot(trace, int(event) + 1)} for event in events]
            ax = axes[0, group]
            ax.semilogx(
                *([point[name] for point in points] for name in ("sparsity", measure)),
                label=label,
                **series(number, True),
            )
            ax.set(
                xlabel="sparsity (links / pairs)",
                ylabel="diameter (links)" if measure == "diameter" else "mean local clustering",
            )
            ax.legend()
            rows += points
    _write(study, rows)


def snapshots(study: Study) -> None:
    rows, times = list[dict[str, Any]](), study["times"]
    with study.figure(sum(map(len, study["vary"].values())), len(times) + 1, (2.6, 2.7)) as axes:
        for row, (_, _, label, facts, trace) in enumerate(_settings(study, end=times[-1])):
            for ax, time in zip(axes[row], times, strict=False):
                if (
                    time > trace.end
                    and len(trace) == study["max_events"]
                    and ax is not axes[row, 0]
                    and rows[-1]["time"] == trace.end
                ):
                    empty(ax, f"No t = {time}: the run\nwas capped before it.")
                    continue
                time = min(time, trace.end)
                events = int(np.searchsorted(trace.time, time, "right"))
                _draw_graph(ax, trace, events, study.seed)
                ax.set_title(
                    f"{label.split(' (')[0]}, t = {time:.3g}{' (capped)' * (facts['capped'] and time == trace.end)}"
                )
                followers = np.bincount(trace.links_after(events)[1], minlength=1)
                rows.append({**facts, "time": time, **snapshot(trace, events), "most_followers": int(followers.max())})
            _draw_raster(axes[row, -1], trace, study["raster_users"])
    _write(study, rows)


def _draw_graph(ax: Any, trace: Trace, events: int, seed: int) -> None:
    places, (user, source) = spring_layout(graph_after(trace, events), seed), trace.links_after(events)
    ax.add_collection(
        LineCollection(
            np.stack([places[user], places[source]], axis=1).tolist(), colors=GREY, linewidths=0.2, alpha=0.5
        )
    )
    ax.scatter(
        *places.T, s=2 + 0.3 * np.bincount(source, minlength=len(places)), color=COLOURS[0], zorder=2, linewidths=0
    )
    ax.set_axis_off()


def _draw_raster(ax: Any, trace: Trace, users: int) -> None:
    for index, (kind, name) in enumerate(((RETWEET, "retweets"), (FOLLOW, "follows"))):
        chosen = (trace.kind == kind) & (trace.source < users)
        marks = np.unique(
            np.stack([np.round(trace.time[chosen] / trace.end, 3) * trace.end, trace.source[chosen]]), axis=1
        )
        ax.scatter(
            *marks, s=(5, 2)[index], marker="|o"[index], linewidths=(0.4, 0)[index], color=COLOURS[index], label=name
        )
    ax.set(xlabel="time (time units)", ylabel="source")
    ax.legend(loc="lower center", bbox_to_anchor=(0.45, 1), ncols=2, markerscale=3, columnspacing=0.3, handletextpad=0)


def cascade_shapes(study: Study) -> None:
    rows, shapes = [], [*list(SHAPES.values())[1:], "larger"]
    with study.figure(len(study["vary"]), 3, (4.8, 3.6)) as axes:
        for group, number, label, facts, trace in _settings(study, sparsity=study["sparsity"]):
            table = cascades(trace).table
            counts, spread = dict(table["shape"].value_counts().iter_rows()), table.filter(pl.col("size") > 1)
            shares = {shape: counts.get(shape, 0) / max(spread.height, 1) for shape in shapes}
            axes[group, 0].semilogy(
                shapes,
                [share or np.nan for share in shares.values()],
                label=label,
                linestyle="none",
                **series(number, True),
            )
            for ax, measure, unit in zip(axes[group, 1:], ("size", "depth"), ("posts", "generations"), strict=True):
                figures.tail(table[measure].to_numpy(), ax, **series(number, True))
                ax.set(xlabel=f"cascade {measure} ({unit})", ylabel="share of cascades as large")
            sizes = {
                f"{name}_{how}": getattr(spread[name], how)() for name in ("size", "depth") for how in ("mean", "max")
            }
            rows.append({**facts, "cascades": table.height, "retweeted": spread.height, **sizes, **shares})
        for ax in axes[:, 0]:
            ax.set(ylabel="share of retweeted cascades")
            ax.tick_params(axis="x", rotation=45)
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1))
    _write(study, rows)
