"""What MkDocs adds to docs/: the README as the first page, the Python reference, and formulas that need no script."""

import inspect
import re
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import coevolve_torch as ct

ROOT = Path(__file__).resolve().parents[2]
MODULES = ("figures", "intensities")  # whose rows of the reference list what is in them
FROM_THE_ROOT = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "licence.txt",
    "CITATION.cff": "citation.txt",
}


def on_files(files: Files, config: Any) -> Files:
    """Add the files of the root, with their links made relative to docs/, and the Python reference."""

    def relinked(link: re.Match[str]) -> str:
        return f"]({FROM_THE_ROOT.get(link[1], link[1].removeprefix('docs/'))})"

    for name, place in FROM_THE_ROOT.items():
        text = re.sub(r"\]\(([^)]*)\)", relinked, (ROOT / name).read_text(encoding="utf-8"))
        files.append(File.generated(config, place, content=text))
    files.append(File.generated(config, "python.md", content=python_reference()))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A `math` block is what GitHub draws too."""

    def drawn(formula: re.Match[str]) -> str:
        return f'<div style="overflow-x:auto">{convert(formula[1], display="block")}</div>\n'

    return re.sub(r"(?s)```math\n(.*?)```\n", drawn, markdown)


def python_reference() -> str:
    """Its topics, and the members of each class, are those that docs/reference.md promises."""
    rows = _promised_rows()
    parts = ["# Functions and classes", "The examples begin with `import coevolve_torch as ct`."]
    for label, names in rows.items():
        topic = label.strip("`")
        lists_members = topic in ct.__all__ and topic not in MODULES
        if lists_members:
            continue
        parts.append(f"## {topic.capitalize()}")
        for name in _full_names(topic, names):
            parts.append(_entry(name, members=rows.get(f"`{name}`", [])))
    return "\n\n".join(parts)


def _promised_rows() -> dict[str, list[str]]:
    """For each row of the reference's tables of Python, its first cell and the names in its second."""
    section = (ROOT / "docs/reference.md").read_text(encoding="utf-8").partition("## Python")[2]
    rows = re.findall(r"(?m)^\| ([^|]+) \| (`.*) \|$", section)
    return {label: re.findall(r"`(\w+)`", names) for label, names in rows}


def _full_names(topic: str, names: list[str]) -> Iterator[str]:
    """The names as they are reached from `ct`."""
    for name in names:
        if topic in MODULES:
            yield f"{topic}.{name}"
        elif name == "datasets":
            yield from (f"datasets.{dataset}" for dataset in ct.datasets.__all__)
        else:
            yield name


def _entry(name: str, members: list[str]) -> str:
    """What tells mkdocstrings to document this name, with those of its members that are methods."""
    thing = attrgetter(name)(ct)
    methods = [member for member in members if inspect.isfunction(getattr(thing, member, None))]
    options = {"heading": f"ct.{name}", "toc_label": name, "members": methods or "false"}
    lines = (f"      {key}: {value}" for key, value in options.items())
    return "\n".join([f"::: {thing.__module__}.{thing.__name__}", "    options:", *lines])
