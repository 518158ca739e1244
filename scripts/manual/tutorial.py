"""Run the tutorial with whichever coevolve_torch is installed. It needs no pytest, and changes no page."""

import argparse
import sys
from pathlib import Path

from cells import TUTORIAL, rerun
from comparison import differences


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copy", type=Path, help="a folder with github2013's tables, to use in place of the download")
    parser.add_argument("--check", action="store_true", help="fail unless it prints what the page shows")
    given = parser.parse_args()
    found = differences(TUTORIAL.read_text(encoding="utf-8"), rerun(TUTORIAL, given.copy))
    print(*found, sep="\n\n")
    if found and given.check:
        sys.exit("The tutorial's outputs are out of date. Run scripts/manual/outputs.py.")


if __name__ == "__main__":
    main()
