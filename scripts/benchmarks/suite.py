"""Run the benchmarks. Write performance.md with its scaling plot, and targets.md with what is met and missed."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from parts import PARTS, Parts
from record import Key, Record
from results import ON_REAL_LOGS, PAGE, TARGETS, cost_text, machine, write_page, write_targets
from whole import JOBS, SIZES, Runner

MEASURED = Path(__file__).with_name("measured.json")  # the figures of the manual
MANUAL = Path(__file__).parents[2] / "docs"
WARM_UP_EVENTS = 100_000  # long arrays get compiled code of their own


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/benchmark", description=f"{__doc__} It needs Linux, and about 20 GB.")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=[], help="whole jobs on lifelike logs")
    parser.add_argument(
        "--sizes", nargs="+", type=lambda text: int(float(text)), help="their events; by default 1e5 1e6 1e7"
    )
    parser.add_argument("--threads", nargs="+", type=int, choices=(1, 2), default=[2, 1])
    parser.add_argument("--seed", type=int, default=0, help="of the lifelike logs")
    parser.add_argument("--logs", nargs="+", default=[], metavar="NAME=EVENTS[,EDGES]", help="real logs")
    parser.add_argument("--limit", type=float, help="the seconds after which a job is stopped")
    parser.add_argument("--repeats", type=int, default=1, help="of each job, of which the median is kept")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=[], help="the other parts")
    parser.add_argument(
        "--warm", action="store_true", help="the code is compiled already, so skip the runs that do that"
    )
    parser.add_argument("--publish", action="store_true", help="also merge each figure into docs/performance.md")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--overwrite", action="store_true")
    parser.add_argument("--peers", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if any((given.out / name).exists() for name in (PAGE, TARGETS)) and not given.overwrite:
        parser.error(f"{given.out} holds earlier results. Choose another --out, or pass --overwrite.")
    if not all("=" in log for log in given.logs):
        parser.error("Give each of --logs a name, as in GitHub=events.csv,edges.csv.")
    if given.publish and Record.load(MEASURED).machine != machine():
        parser.error(f"The figures in {MEASURED} are from another machine than this, which is: {machine()}")
    if not (given.jobs or given.logs or given.only):
        given.jobs, given.only = list(JOBS), PARTS
    return given


def measure(given: argparse.Namespace, parts: Parts, record: Record) -> Iterator[str]:
    """Add one figure after another to the record, and yield a line on each."""
    runner = Runner(parts, given.seed, given.limit, given.repeats)
    if not given.warm:
        for name in given.jobs:
            runner.lifelike(name, min([WARM_UP_EVENTS, *(given.sizes or [])]), 2)
        if given.only or given.logs:
            parts.measure("warm_up")
            parts.measure("large_kernels")
    for threads in given.threads:
        for events in given.sizes or SIZES:
            for name in given.jobs:
                if given.sizes or events in (JOBS[name].sizes or SIZES):
                    found = record.jobs[Key(name, events, threads)] = runner.lifelike(name, events, threads)
                    yield f"{name}, {events:,} events, threads: {threads}: {cost_text(found)}"
    for log in given.logs:
        title, _, files = log.partition("=")
        events_file, _, edges_file = files.partition(",")
        record.logs[title] = {name: runner.on_files(name, events_file, edges_file, 2) for name in ON_REAL_LOGS}
        yield f"{title}: {'; '.join(map(cost_text, record.logs[title].values()))}"
    for name in given.only:
        record.parts[name] = list(getattr(parts, name)())
        yield "\n".join(row.with_target() for row in record.parts[name])


def publish(record: Record) -> Record:
    """Merge it into the manual's figures, and return all of those."""
    merged = Record.load(MEASURED)
    merged.update(record)
    merged.save(MEASURED)
    write_page(MANUAL, merged)
    return merged


def main() -> None:
    given = arguments()
    given.out.mkdir(parents=True, exist_ok=True)
    record = Record(machine())
    shown = record
    with tempfile.TemporaryDirectory() as scratch:
        for line in measure(given, Parts(given.peers, Path(scratch)), record):
            print(line, flush=True)
            if given.publish:  # at once, so that a run may be cut short
                shown = publish(record)
    write_page(given.out, record)
    rows = write_targets(given.out, shown)
    missed = sum(row.is_missed for row in rows)
    print(f"Missed {missed} of {len(rows)} targets. Wrote {given.out / PAGE} and {given.out / TARGETS}")


if __name__ == "__main__":
    main()
