"""The parts of the benchmark: which measurements each takes, the ratios that it makes of them, and their targets."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from record import GB, Row, at_least, at_most

HERE = Path(__file__).parent
SHAPES = ("uniform", "heavy")
SIZES = {10**5: 10**4, 10**6: 10**5, 10**7: 10**6}  # events: users
KEEPING_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 35)}  # as CUDA's allocator does
_WITH_MODULES = {"module": "`Saturation` for retweets", "neural": "`neural`"}
PARTS = (
    "compiling",
    "simulation",
    "likelihood",
    "paper",
    "rich",
    "few_users",
    "device",
    "lifelike_device",
    "workers",
    "refit",
    "multiplying",
    "modules",
    "evaluation",
    "reading",
    "start_up",
)


class Parts:
    """Each name in `PARTS` is a method that yields rows. `peers` is the Python of the peers' environment."""

    def __init__(self, peers: str, scratch: Path) -> None:
        self.peers = peers
        self.scratch = scratch
        self.hawkes_process = str(scratch / "process.npz")
        self._fits: dict[tuple[str, int, str], dict] = {}

    def measure(self, name: str, *arguments: Any, **environment: str) -> dict:
        """Call a function of measures.py, in a process of its own."""
        return _answer([sys.executable, HERE / "measures.py", name, json.dumps(arguments)], environment)

    def measure_peer(self, name: str) -> dict:
        return _answer([self.peers, HERE / "peers.py", name, self.hawkes_process], {})

    def trace_folder(self, events: int, shape: str, users: int | None = None) -> str:
        """The folder of a stored trace, which is written when it is first asked for."""
        folder = self.scratch / f"{shape}-{events}-{users}"
        if not folder.exists():
            self.measure("write", events, users or SIZES[events], shape, str(folder))
        return str(folder)

    def lifelike_folder(self, events: int, users: int, posts: bool = False, seed: int = 0) -> str:
        """Likewise for a lifelike log."""
        folder = self.scratch / f"lifelike-{events}-{users}-{posts}-{seed}"
        if not folder.exists():
            words = [str(events), str(users), folder, f"--seed={seed}", *["--posts"] * posts]
            subprocess.run([sys.executable, HERE / "lifelike.py", *words], check=True)
        return str(folder)

    def fit(self, model: str, events: int, shape: str) -> dict:
        """Measured once, for all the parts that ask."""
        key = (model, events, shape)
        if key not in self._fits:
            self._fits[key] = self.measure("fit", self.trace_folder(events, shape), model)
        return self._fits[key]

    def growth(self, model: str, shape: str) -> float:
        """A fit's time per event at ten million, over that at one million."""
        return self.fit(model, 10**7, shape)["seconds"] / self.fit(model, 10**6, shape)["seconds"] / 10

    def compiling(self) -> Iterator[Row]:
        folder = self.trace_folder(20_000, "heavy", users=300)
        words = ("fit", f"data.events={folder}", f"out={self.scratch / 'run'}", "overwrite=true")
        empty_cache = str(self.scratch / "cold")
        first = self.measure("command", *words, NUMBA_CACHE_DIR=empty_cache)["seconds"]
        second = self.measure("command", *words, NUMBA_CACHE_DIR=empty_cache)["seconds"]
        work = "the first `coevolve fit` of an install, 20,000 events, with its report: time over the second's"
        yield Row(work, f"{first:.0f} s", first / second)

    def simulation(self) -> Iterator[Row]:
        rate = self.measure("cascade_simulation", self.hawkes_process)["rate"]
        hawkesbook = self.measure_peer("hawkesbook_simulation")["rate"]
        tick = self.measure_peer("tick_simulation")["rate"]
        work = "simulate one source on 400 nodes"
        yield Row(f"{work}: rate over hawkesbook's", _rate_text(rate), rate / hawkesbook, at_least(100))
        yield Row(f"{work}: rate over tick's", _rate_text(rate), rate / tick, at_least(1000))
        for shape in SHAPES:
            rates = {users: self.measure("whole_simulation", users, shape)["rate"] for users in (400, 8000, 10**6)}
            for users, rate in rates.items():
                work = f"simulate the whole model, {users:,} users, {shape}"
                if users < 10**6:
                    yield Row(f"{work}: rate over hawkesbook's", _rate_text(rate), rate / hawkesbook, at_least(100))
                else:
                    yield Row(f"{work}: cost over that at 8,000", _rate_text(rate), rates[8000] / rate, at_most(4))

    def likelihood(self) -> Iterator[Row]:
        for nodes, target in ((400, at_least(10)), (2000, at_least(100))):
            ours = self.measure("first_likelihood", nodes, self.hawkes_process)
            tick = self.measure_peer("tick_likelihood")
            _check_agreement(ours, tick)
            work = f"first likelihood and gradient, 100,000 events, {nodes:,} nodes"
            yield Row(
                f"{work}: speed over tick's", f"{ours['seconds']:.3f} s", tick["seconds"] / ours["seconds"], target
            )
        figure = f"{ours['peak'] / GB:.2f} GB"
        yield Row(f"{work}: peak memory over tick's", figure, ours["peak"] / tick["peak"], at_most(0.2))

    def paper(self) -> Iterator[Row]:
        for shape in SHAPES:
            for events, target in ((10**6, at_most(6)), (10**7, at_most(25))):
                fit = self.fit("paper", events, shape)
                work = f"`paper` fit, {events:,} events, {shape}"
                yield Row(f"{work}: sorts", f"{fit['seconds']:.2f} s", _in_sorts(fit), target)
            yield Row(f"{work}: peak GB", "", fit["peak"] / GB, at_most(4))
            yield Row(f"{work}: time per event over that at 1,000,000", "", self.growth("paper", shape), at_most(1.3))
        work = "`paper` fit of an account with 100,000 followers and 10,000 posts: peak GB"
        yield Row(work, "", self.measure("celebrity")["peak"] / GB, at_most(1))
        seconds = self.measure("learned_decays")
        work = "learning both decays, 50,000 events: cost over a fixed-decay fit"
        yield Row(work, f"{seconds['auto']:.2f} s", seconds["auto"] / seconds["fixed"], at_most(30))

    def rich(self) -> Iterator[Row]:
        for shape in SHAPES:
            fit = self.fit("rich", 10**6, shape)
            work = f"`rich` fit to a tolerance of 1e-4, 1,000,000 events, {shape}"
            yield Row(f"{work}: sorts", f"{fit['seconds']:.1f} s", _in_sorts(fit), at_most(35))
            yield Row(f"{work}: peak GB", "", fit["peak"] / GB, at_most(1.2))

    def few_users(self) -> Iterator[Row]:
        folder = self.trace_folder(10**6, "heavy", users=8000)
        for model, title, target in (("paper", "`paper` fit", 7), ("rich", "`rich` fit to a tolerance of 1e-4", 45)):
            fit = self.measure("fit", folder, model)
            work = f"{title}, 1,000,000 events among 8,000 users, heavy: sorts"
            yield Row(work, f"{fit['seconds']:.2f} s", _in_sorts(fit), at_most(target))

    def device(self) -> Iterator[Row]:
        for model, events, target in (("paper", 10**6, 0.1), ("rich", 10**6, 0.1), ("neural", 10**5, 0.2)):
            yield self._off_the_device(self.trace_folder(events, "heavy"), model, f"{events:,} events, heavy", target)

    def lifelike_device(self) -> Iterator[Row]:
        yield self._off_the_device(self.lifelike_folder(10**6, 250_000), "rich", "1,000,000 events, lifelike", 0.1)

    def _off_the_device(self, folder: str, model: str, log: str, target: float) -> Row:
        fit = self.measure("off_the_device", folder, model, **KEEPING_MEMORY)
        work = f"`{model}` fit on the mock device, {log}: share outside device operations"
        figure = f"{fit['outside']:.2f} s of {fit['seconds']:.1f} s, {fit['waits']:,} waits"
        return Row(work, figure, fit["outside"] / fit["seconds"], at_most(target))

    def workers(self) -> Iterator[Row]:
        folder = Path(self.trace_folder(10**7, "heavy"))
        tables = [f"data.{name}={folder / name}.csv" for name in ("events", "edges")]
        partitions = str(self.scratch / "parts")
        plain = self.measure("command", "convert", *tables, "format=parquet", f"out={self.scratch / 'whole'}")
        streamed = self.measure("command", "convert", *tables, "partitions=64", f"out={partitions}")
        work = "`convert` of 10,000,000 events and links to 64 partitions: peak memory over a plain `convert`'s"
        figure = f"{streamed['seconds']:.0f} s, {streamed['peak'] / GB:.1f} GB"
        yield Row(work, figure, streamed["peak"] / plain["peak"])

        def one_of_four(number: int) -> dict:
            meeting = str(self.scratch / "meeting")
            return self.measure("worker", partitions, number, 4, meeting, GLOO_SOCKET_IFNAME="lo")

        alone = self.measure("worker", partitions, 0, 1, "")
        with ThreadPoolExecutor(4) as pool:
            workers = list(pool.map(one_of_four, range(4)))
        for worker in workers:
            _check_agreement(worker, alone)
        largest = max(worker["peak"] for worker in workers)
        work = "`paper` fit of those on four workers: the largest peak above the imports, over one process's"
        yield Row(work, f"{largest / GB:.2f} GB", largest / alone["peak"], at_most(0.45))

    def refit(self) -> Iterator[Row]:
        for case, events, model in (
            ("rich", 10**6, "`rich`"),
            ("paper", 10**6, "`paper`"),
            ("learned", 10**5, "`paper` with learned decays"),
        ):
            seconds = self.measure("refit", self.trace_folder(events, "heavy"), case)
            work = f"refit of {model} after 5% more events, {events:,} in all: time of the steps over a cold fit's"
            yield Row(work, f"{seconds['warm']:.2f} s", seconds["warm"] / seconds["cold"], at_most(0.33))
        found = self.measure("seeds")
        work = "`best_seeds` of that source, for every user: time over a `rich` fit's"
        figure = f"{found['seconds']:.1f} s, {found['peak'] / GB:.1f} GB"
        yield Row(work, figure, found["seconds"] / found["fit"], at_most(1))

    def multiplying(self) -> Iterator[Row]:
        effects = self.measure("effects")
        work = "`effects`, 2,000,000 messages among 2,300 users"
        yield Row(f"{work}: sorts", f"{effects['seconds']:.0f} s", _in_sorts(effects))
        yield Row(f"{work}: peak GB", "", effects["peak"] / GB, at_most(4))

    def modules(self) -> Iterator[Row]:
        found = self.measure("modules", self.trace_folder(10**5, "heavy"))
        for name in ("module", "neural"):
            work = f"fit of {_WITH_MODULES[name]}, 100,000 events, heavy: time over a `rich` fit's"
            yield Row(work, f"{found[name]:.0f} s", found[name] / found["rich"])
        for name in ("module", "neural"):
            work = f"carrying that trace on with {_WITH_MODULES[name]}: time for an event, over that of `rich`"
            pace = found[f"{name} pace"]
            yield Row(work, f"{pace:,.0f} events a second", found["rich pace"] / pace)

    def evaluation(self) -> Iterator[Row]:
        for model in ("paper", "rich"):
            for shape in SHAPES:
                found = self.measure("evaluation", shape, model)
                timed = {"ranking alone": found["ranking"], "with its fit and baselines": found["seconds"]}
                for scope, seconds in timed.items():
                    work = f"`evaluate` of `{model}`, {found['tests']:,} test events, {shape}, {scope}: products"
                    yield Row(work, f"{seconds:.1f} s", seconds / found["product"], at_most(5))

    def reading(self) -> Iterator[Row]:
        found = self.measure("reading", self.trace_folder(10**7, "heavy"))
        budget = 4 * found["polars"] + found["sort"]
        work = "read 10,000,000 CSV rows: time over (4 × `read_csv` + one sort)"
        yield Row(work, f"{found['seconds']:.1f} s", found["seconds"] / budget, at_most(1))

    def start_up(self) -> Iterator[Row]:
        found = self.measure("start_up")
        for work, seconds in {"`coevolve --help`": found["help"], "a config error": found["error"]}.items():
            yield Row(f"{work}: time over `import torch`", f"{seconds:.2f} s", seconds / found["torch"], at_most(0.33))


def _answer(command: list, environment: dict[str, str]) -> dict:
    """The JSON on the last line that the command prints."""
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=os.environ | environment)
    return json.loads(done.stdout.splitlines()[-1])


def _check_agreement(one: dict, other: dict) -> None:
    """Two measurements are only comparable if they found the same log-likelihood."""
    assert abs(one["value"] / other["value"] - 1) < 1e-9, (one, other)


def _in_sorts(measured: dict) -> float:
    return measured["seconds"] / measured["sort"]


def _rate_text(rate: float) -> str:
    return f"{rate / 1e6:.1f} M events/s"
