"""What MkDocs adds to docs/: the README as the first page, the Python reference, and formulas that need no script."""

import inspect
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import coevolve_torch as ct

ROOT = Path(__file__).resolve().parents[2]
FROM_THE_ROOT = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "licence.txt",
    "CITATION.cff": "citation.txt",
}


def on_files(files: Files, config: Any) -> Files:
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
    promised = (ROOT / "docs/reference.md").read_text(encoding="utf-8").partition("## Python")[2]
    rows = {name: re.findall(r"`(\w+)`", rest) for name, rest in re.findall(r"(?m)^\| ([^|]+) \| (`.*) \|$", promised)}
    parts = ["# Functions and classes", "The examples begin with `import coevolve_torch as ct`."]
    for topic, names in rows.items():
        if topic.strip("`") in ct.__all__ and topic != "`figures`":
            continue
        parts.append(f"## {topic.strip('`').capitalize()}")
        for name in [f"figures.{name}" for name in names] if topic == "`figures`" else names:
            inner = [f"datasets.{one}" for one in ct.datasets.__all__] if name == "datasets" else [name]
            parts += [_entry(one, rows.get(f"`{one}`", [])) for one in inner]
    return "\n\n".join(parts)


def _entry(name: str, members: list[str]) -> str:
    thing = ct
    for part in name.split("."):
        thing = getattr(thing, part)
    shown = [member for member in members if inspect.isfunction(getattr(thing, member, None))]
    options = {"heading": f"ct.{name}", "toc_label": name, "members": shown or "false"}
    lines = (f"      {key}: {value}" for key, value in options.items())
    return "\n".join([f"::: {thing.__module__}.{thing.__name__}", "    options:", *lines])
