"""Run the benchmarks, and write performance.md with its scaling plot."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import torch
from tqdm import tqdm

from coevolve_torch.reporting.plots.style import drawing, panels, save_png, series
from coevolve_torch.support.files import write_text

HERE, SHAPES = Path(__file__).parent, ("uniform", "heavy")
KEEPING_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 35)}  # as CUDA's allocator does
SIZES = {10**5: 10**4, 10**6: 10**5, 10**7: 10**6}  # events: users


class Suite:
    """Each part yields rows of (work, our own figure, ratio, target); a target is a comparison and a bound."""

    def __init__(self, peers: str, scratch: Path, out: Path) -> None:
        self.peers, self.scratch, self.out = peers, scratch, out
        self.process, self.fitted = str(scratch / "process.npz"), cache(self._fitted)
        self.enriched, self.guide = cache(self._rich), ""

    def ours(self, name: str, *arguments, **environment: str) -> dict:
        return self._ask([sys.executable, HERE / "measures.py", name, json.dumps(arguments)], environment)

    def peer(self, name: str) -> dict:
        return self._ask([self.peers, HERE / "peers.py", name, self.process], {})

    def _ask(self, command: list, environment: dict) -> dict:
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=os.environ | environment)
        return json.loads(done.stdout.splitlines()[-1])

    def folder(self, events: int, shape: str) -> str:
        return str(self.scratch / f"{shape}-{events}")

    def _fitted(self, events: int, shape: str) -> dict:
        written = self.ours("write", events, SIZES[events], shape, self.folder(events, shape))
        found = self.ours("fit", self.folder(events, shape), "paper")
        return found | {"io": found["io"] + written["seconds"]}

    def compiling(self):
        self.ours("write", 20_000, 300, "heavy", folder := self.folder(20_000, "heavy"))
        words, cache = (
            ("fit", f"data.events={folder}", f"out={self.scratch / 'run'}", "overwrite=true"),
            str(self.scratch / "cold"),
        )
        first, second = (self.ours("command", *words, NUMBA_CACHE_DIR=cache)["seconds"] for _ in range(2))
        yield (
            "the first `coevolve fit` of an install, 20,000 events, with its report: time over the second's",
            f"{first:.0f} s",
            first / second,
            None,
        )

    def simulation(self):
        rate = self.ours("cascade_simulation", self.process)["rate"]
        peers = {name: self.peer(f"{name}_simulation")["rate"] for name in ("hawkesbook", "tick")}
        for (name, theirs), bound in zip(peers.items(), (100, 1000), strict=True):
            yield (
                f"simulate one source on 400 nodes: rate over {name}'s",
                f"{rate / 1e6:.1f} M events/s",
                rate / theirs,
                ("≥", bound),
            )
        for shape in SHAPES:
            rates = {users: self.ours("whole_simulation", users, shape)["rate"] for users in (400, 8000, 10**6)}
            for users, rate in rates.items():
                work, figure = f"simulate the whole model, {users:,} users, {shape}", f"{rate / 1e6:.1f} M events/s"
                if users < 10**6:
                    yield f"{work}: rate over hawkesbook's", figure, rate / peers["hawkesbook"], ("≥", 100)
                else:
                    yield f"{work}: cost over that at 8,000", figure, rates[8000] / rate, ("≤", 4)

    def likelihood(self):
        for nodes, bound in ((400, 10), (2000, 100)):
            ours, tick = self.ours("first_likelihood", nodes, self.process), self.peer("tick_likelihood")
            assert abs(ours["value"] / tick["value"] - 1) < 1e-9, (ours, tick)
            work = f"first likelihood and gradient, 100,000 events, {nodes:,} nodes"
            yield (
                f"{work}: speed over tick's",
                f"{ours['seconds']:.3f} s",
                tick["seconds"] / ours["seconds"],
                ("≥", bound),
            )
        yield (
            f"{work}: peak memory over tick's",
            f"{ours['peak'] / 1e9:.2f} GB",
            ours["peak"] / tick["peak"],
            ("≤", 0.2),
        )

    def paper(self):
        for shape in SHAPES:
            for events, bound in ((10**6, 6), (10**7, 25)):
                found, work = self.fitted(events, shape), f"`paper` fit, {events:,} events, {shape}"
                yield f"{work}: sorts", f"{found['seconds']:.2f} s", found["seconds"] / found["sort"], ("≤", bound)
            yield f"{work}: peak GB", "", found["peak"] / 1e9, ("≤", 4)
            growth = found["seconds"] / self.fitted(10**6, shape)["seconds"] / 10
            yield f"{work}: time per event over that at 1,000,000", "", growth, ("≤", 1.3)
        yield (
            "`paper` fit of an account with 100,000 followers and 10,000 posts: peak GB",
            "",
            self.ours("celebrity")["peak"] / 1e9,
            ("≤", 1),
        )
        found = self.ours("learned_decays")
        yield (
            "learning both decays, 50,000 events: cost over a fixed-decay fit",
            f"{found['auto']:.2f} s",
            found["auto"] / found["fixed"],
            ("≤", 30),
        )

    def _rich(self, events: int, shape: str) -> dict:
        self.fitted(events, shape)
        return self.ours("fit", self.folder(events, shape), "rich")

    def rich(self):
        for shape in SHAPES:
            found, work = self.enriched(10**6, shape), f"`rich` fit to a gap of 1e-4, 1,000,000 events, {shape}"
            yield f"{work}: sorts", f"{found['seconds']:.1f} s", found["seconds"] / found["sort"], ("≤", 35)
            yield f"{work}: peak GB", "", found["peak"] / 1e9, ("≤", 1.2)

    def device(self):
        self.fitted(10**6, "heavy")
        for model in ("paper", "rich", "neural"):
            found = self.ours("off_the_device", self.folder(10**6, "heavy"), model, **KEEPING_MEMORY)
            figure = f"{found['outside']:.2f} s of {found['seconds']:.1f} s, {found['waits']:,} waits"
            work = f"`{model}` fit on the mock device, 1,000,000 events, heavy: share outside device operations"
            yield work, figure, found["outside"] / found["seconds"], ("≤", 0.1)

    def ranks(self):
        self.fitted(10**7, "heavy")
        plain, parts = Path(self.folder(10**7, "heavy")), str(self.scratch / "parts")
        tables = [f"data.{name}={plain / name}.csv" for name in ("events", "edges")]
        whole = self.ours("command", "convert", *tables, "format=parquet", f"out={self.scratch / 'whole'}")
        found = self.ours("command", "convert", *tables, "partitions=64", f"out={parts}")
        work = "`convert` of 10,000,000 events and links to 64 partitions: peak memory over a plain `convert`'s"
        yield work, f"{found['seconds']:.0f} s, {found['peak'] / 1e9:.1f} GB", found["peak"] / whole["peak"], None
        one, meeting = self.ours("rank", parts, 0, 1, ""), str(self.scratch / "meeting")
        with ThreadPoolExecutor(4) as pool:
            four = list(pool.map(lambda n: self.ours("rank", parts, n, 4, meeting, GLOO_SOCKET_IFNAME="lo"), range(4)))
        assert all(abs(rank["value"] / one["value"] - 1) < 1e-9 for rank in four), (one, four)
        most = max(rank["peak"] for rank in four)
        work = "`paper` fit of those on four ranks: the largest peak above the imports, over one process's"
        yield work, f"{most / 1e9:.2f} GB", most / one["peak"], ("≤", 0.45)

    def refit(self):
        self.fitted(10**6, "heavy"), self.fitted(10**5, "heavy")
        for model, events, words in (
            ("rich", 10**6, "`rich`"),
            ("paper", 10**6, "`paper`"),
            ("learned", 10**5, "`paper` with learned decays"),
        ):
            found = self.ours("refit", self.folder(events, "heavy"), model)
            work = f"refit of {words} after 5% more events, {events:,} in all: time of the steps over a cold fit's"
            yield work, f"{found['warm']:.2f} s", found["warm"] / found["cold"], ("≤", 0.33)

    def influence(self):
        found = self.ours("influence")
        work = "`influence`, 1,000,000 events, one source with 100,000 followers: time over a `rich` fit's"
        yield work, f"{found['seconds']:.1f} s, {found['peak'] / 1e9:.1f} GB", found["seconds"] / found["fit"], ("≤", 1)

    def multiplying(self):
        found, work = self.ours("effects"), "`effects`, 2,000,000 messages among 2,300 users"
        yield f"{work}: sorts", f"{found['seconds']:.0f} s", found["seconds"] / found["sort"], None
        yield f"{work}: peak GB", "", found["peak"] / 1e9, ("≤", 4)
        found = self.ours("neural_prediction")
        figure = f"{found['seconds']:.0f} s, {found['peak'] / 1e9:.1f} GB, {found['missed']:.0%} missed"
        work = "`predict` of `neural` for 1,000 sources, 1,000,000 users, 2,000,000 events, heavy: sorts"
        yield work, figure, found["seconds"] / found["sort"], None

    def evaluation(self):
        for model in ("paper", "rich"):
            for shape in SHAPES:
                found = self.ours("evaluation", shape, model)
                for name, part in (("ranking", "ranking alone"), ("seconds", "with its fit and baselines")):
                    work = f"`evaluate` of `{model}`, {found['tests']:,} test events, {shape}, {part}: products"
                    yield work, f"{found[name]:.1f} s", found[name] / found["product"], ("≤", 5)

    def reading(self):
        self.fitted(10**7, "heavy")
        found = self.ours("reading", self.folder(10**7, "heavy"))
        budget = 4 * found["polars"] + found["sort"]
        yield (
            "read 10,000,000 CSV rows: time over (4 × `read_csv` + one sort)",
            f"{found['seconds']:.1f} s",
            found["seconds"] / budget,
            ("≤", 1),
        )

    def start_up(self):
        found = self.ours("start_up")
        for name, work in (("help", "`coevolve --help`"), ("error", "a config error")):
            yield f"{work}: time over `import torch`", f"{found[name]:.2f} s", found[name] / found["torch"], ("≤", 0.33)

    def scaling(self):
        """The table and the plot with which the page opens."""
        rows = ["| events | users | `paper` | `rich` |", "|---|---|---|---|"]
        found = {"paper": [self.fitted(events, "heavy") for events in SIZES]}
        found["rich"] = [self.enriched(events, "heavy") for events in SIZES]
        for at, (events, users) in enumerate(SIZES.items()):
            cells = (f"{runs[at]['seconds']:.1f} s, {runs[at]['peak'] / 1e9:.1f} GB" for runs in found.values())
            rows.append(f"| {events:,} | {users:,} | {' | '.join(cells)} |")
        self.guide = "\n".join(rows)
        with drawing():
            figure, ((time, memory),) = panels(1, 2)
            for index, (model, runs) in enumerate(found.items()):
                time.loglog(list(SIZES), [one["seconds"] for one in runs], label=model, **series(index, True))
                memory.loglog(list(SIZES), [one["peak"] / 1e9 for one in runs], label=model, **series(index, True))
            time.set(xlabel="events", ylabel="time to fit (s)")
            memory.set(xlabel="events", ylabel="peak memory with imports (GB)", yticks=[0.5, 1, 2, 5, 10])
            for axis in (time.yaxis, memory.yaxis):
                axis.set_major_formatter("{x:g}"), axis.set_minor_formatter("")
            time.legend()
            save_png(figure, self.out / "scaling.png")
        growth = found["rich"][2]["seconds"] / found["rich"][1]["seconds"] / 10
        yield "`rich` fit, 10,000,000 events, heavy: time per event over that at 1,000,000", "", growth, ("≤", 1.3)


PARTS = (
    "compiling",
    "simulation",
    "likelihood",
    "paper",
    "rich",
    "device",
    "ranks",
    "refit",
    "influence",
    "multiplying",
    "evaluation",
    "reading",
    "start_up",
    "scaling",
)


def row(work: str, figure: str, ratio: float | None, target: tuple[str, float] | None) -> str:
    goal = ""
    if target is not None:
        met = ratio >= target[1] if target[0] == "≥" else ratio <= target[1]
        goal = f"{target[0]} {target[1]:,}{'' if met else ', **missed**'}"
    return f"| {work} | {figure} | {'' if ratio is None else format(float(f'{ratio:.3g}'), ',g')} | {goal} |"


def machine() -> str:
    names = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    processor = names[0].partition(": ")[2] if names else platform.machine()
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    versions = f"torch {torch.__version__}, Python {platform.python_version()}"
    return f"{processor}, {torch.get_num_threads()} threads, {device}, {versions}"


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=f"{__doc__} It needs Linux, and about 12 GB.")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--overwrite", action="store_true")
    parser.add_argument("--peers", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if (given.out / "performance.md").exists() and not given.overwrite:
        parser.error(f"{given.out} holds earlier results. Choose another --out, or pass --overwrite.")
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        suite = Suite(given.peers, Path(scratch), given.out)
        suite.ours("warm_up"), suite.ours("large_kernels")
        for part in tqdm(given.only, disable=None):
            for found in getattr(suite, part)():
                rows.append(row(*found))
                tqdm.write(rows[-1])
    page = (
        (HERE / "page.md")
        .read_text(encoding="utf-8")
        .format(machine=machine(), guide=suite.guide, rows="\n".join(rows))
    )
    write_text(given.out / "performance.md", page)
    print(f"Wrote {given.out / 'performance.md'}")


if __name__ == "__main__":
    main()
