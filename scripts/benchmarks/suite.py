"""Run the benchmarks. Write performance.md with its scaling plot, and targets.md with what is met and missed."""

import argparse
import tempfile
from pathlib import Path

from parts import PARTS, Parts
from results import PAGE, TARGETS, write_results
from tqdm import tqdm


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=f"{__doc__} It needs Linux, and about 12 GB.")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--overwrite", action="store_true")
    parser.add_argument("--peers", help=argparse.SUPPRESS)
    given = parser.parse_args()
    has_results = any((given.out / name).exists() for name in (PAGE, TARGETS))
    if has_results and not given.overwrite:
        parser.error(f"{given.out} holds earlier results. Choose another --out, or pass --overwrite.")

    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        parts = Parts(given.peers, Path(scratch), given.out)
        parts.measure("warm_up")
        parts.measure("large_kernels")
        for name in tqdm(given.only, disable=None):
            for row in getattr(parts, name)():
                rows.append(row)
                tqdm.write(row.with_target())
    write_results(given.out, rows, parts.guide)
    missed = sum(row.is_missed for row in rows)
    targets = sum(row.target is not None for row in rows)
    print(f"Missed {missed} of {targets} targets. Wrote {given.out / PAGE} and {given.out / TARGETS}")


if __name__ == "__main__":
    main()
