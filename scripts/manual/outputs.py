"""Write afresh every output that the README and the manual show, with the tutorial's figures and its notebook."""

import argparse
from pathlib import Path

from cells import PAGES, ROOT, TUTORIAL, rerun, shows_outputs
from notebook import NOTEBOOK, notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copy", type=Path, help="a folder with github2013's tables, to use in place of the download")
    given = parser.parse_args()
    for page in PAGES:
        if shows_outputs(page.read_text(encoding="utf-8")):
            page.write_text(rerun(page, given.copy, redraw=True), encoding="utf-8")
            print(f"Wrote {page.relative_to(ROOT)}. Check that its words still fit its outputs.")
    NOTEBOOK.write_text(notebook(TUTORIAL.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
