"""What the benchmark found, and how it is written: figures for the manual, and targets for whoever runs it."""

import platform
from pathlib import Path
from typing import NamedTuple

import torch

from coevolve_torch.reporting.plots.style import drawing, panels, save_png, series
from coevolve_torch.support.files import write_text

TEMPLATE = Path(__file__).with_name("page.md")
PAGE = "performance.md"
TARGETS = "targets.md"
GB = 1e9


class Target(NamedTuple):
    bound: float
    is_ceiling: bool

    def is_met_by(self, ratio: float) -> bool:
        return ratio <= self.bound if self.is_ceiling else ratio >= self.bound

    def __str__(self) -> str:
        return f"{'≤' if self.is_ceiling else '≥'} {self.bound:,}"


def at_most(bound: float) -> Target:
    return Target(bound, is_ceiling=True)


def at_least(bound: float) -> Target:
    return Target(bound, is_ceiling=False)


class Row(NamedTuple):
    """`work` ends by saying what `ratio` is, and `figure` is our own measurement in its plain unit."""

    work: str
    figure: str
    ratio: float
    target: Target | None = None

    @property
    def is_missed(self) -> bool:
        return self.target is not None and not self.target.is_met_by(self.ratio)

    def for_page(self) -> str:
        rounded = float(f"{self.ratio:.3g}")
        return f"| {self.work} | {self.figure} | {rounded:,g} |"

    def with_target(self) -> str:
        verdict = ", **missed**" if self.is_missed else ""
        return f"{self.for_page()} {self.target or ''}{verdict} |"


def write_results(out: Path, rows: list[Row], guide: str) -> None:
    """The page of the manual, and beside it the same rows against their targets."""
    table = "\n".join(row.for_page() for row in rows)
    page = TEMPLATE.read_text(encoding="utf-8").format(machine=_machine(), guide=guide, rows=table)
    write_text(out / PAGE, page)
    heading = ["# Targets", "", "| work: what the ratio is | ours | ratio | target |", "|---|---|---|---|"]
    write_text(out / TARGETS, "\n".join([*heading, *(row.with_target() for row in rows), ""]))


def scaling_table(sizes: dict[int, int], fits: dict[str, list[dict]]) -> str:
    """The table with which the page opens. `fits` has, for each model, a measurement at each size."""
    lines = ["| events | users | `paper` | `rich` |", "|---|---|---|---|"]
    for (events, users), *at_size in zip(sizes.items(), fits["paper"], fits["rich"], strict=True):
        cells = [f"{fit['seconds']:.1f} s, {fit['peak'] / GB:.1f} GB" for fit in at_size]
        lines.append(f"| {events:,} | {users:,} | {' | '.join(cells)} |")
    return "\n".join(lines)


def draw_scaling(events: list[int], fits: dict[str, list[dict]], path: Path) -> None:
    with drawing():
        figure, ((time, memory),) = panels(1, 2)
        for index, (model, measured) in enumerate(fits.items()):
            time.loglog(events, [fit["seconds"] for fit in measured], label=model, **series(index, True))
            memory.loglog(events, [fit["peak"] / GB for fit in measured], label=model, **series(index, True))
        time.set(xlabel="events", ylabel="time to fit (s)")
        memory.set(xlabel="events", ylabel="peak memory with imports (GB)", yticks=[0.5, 1, 2, 5, 10])
        for axis in (time.yaxis, memory.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        time.legend()
        save_png(figure, path)


def _machine() -> str:
    names = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    processor = names[0].partition(": ")[2] if names else platform.machine()
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    versions = f"torch {torch.__version__}, Python {platform.python_version()}"
    return f"{processor}, {torch.get_num_threads()} threads, {device}, {versions}"
