"""From what a person types to what Hydra's grammar needs."""

import os
import re
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from coevolve_torch.cli.schema import GROUPS, PATHS, TASKS, check_key, checked_value, defaults, group_options, is_open
from coevolve_torch.support.errors import CoevolveError, check_choice, suggest
from coevolve_torch.support.placement import attempt

_SWITCHES = ("-m", "--multirun", "--resolve", "--hydra-help", "-i", "--info")
_WITH_VALUE = ("-c", "--cfg", "-cd", "--config-dir", "-cn", "--config-name", "-p", "--package")
_TEXT = (
    "data.start",
    "data.end",
    "data.time_format",
    "data.time_zone",
    "data.encoding",
    "data.table",
    "model.time_zone",
    "init_method",
)
_ID_LISTS = ("predict.users", "predict.sources", "forecast.add_links", "forecast.cut_links", "effects.terms")
_POSITIONAL = {"report": "run", "study": "study"}


class Arguments(NamedTuple):
    """`flags` and `overrides` are for Hydra. `sweep` is the folder of a multirun."""

    flags: list[str]
    overrides: list[str]
    sweep: Path | None


def parse_arguments(words: list[str]) -> Arguments:
    flags, rest = _split_flags(words)
    sweeping = "-m" in flags or "--multirun" in flags
    own_folder, own_config = (
        any(flag.split("=")[0] in pair for flag in flags) for pair in (_WITH_VALUE[2:4], _WITH_VALUE[4:6])
    )
    given: dict[str, str] = {}
    overrides = []
    for word in rest:
        if "=" not in word and not word.startswith("~"):
            word = f"{_positional_key(word, given)}={word}"
        prefix, key, value = re.fullmatch(r"(?s)([+~]*)([^=]*)=?(.*)", word).groups()  # type: ignore[union-attr]
        given[key] = value
        if key in GROUPS and not own_folder:
            for option in value.split(",") if sweeping else [value]:
                check_choice(key, option, group_options(key))
        elif not (prefix and own_folder):
            check_key(key)
        if not prefix.startswith("~"):
            word = f"{'++' if is_open(key) else prefix}{key}={_for_hydra(key, value, sweeping)}"
        overrides.append(word)
    task = given.get("task")
    if not own_config:
        if task is None and any(key.startswith("data") for key in given):
            raise CoevolveError(f"Name a task before the keys, as in: coevolve fit {rest[0]}. {suggest('', TASKS[1:])}")
        if "model" not in given and ("model.params" in given or task in (None, "example", "simulate", "study")):
            overrides.append("model=paper")
    if "out" not in given and task == "report" and "run" in given:
        overrides.append(f"out={_for_hydra('out', given['run'], False)}")
    elif "out" not in given and (sweeping or not own_config):
        given["out"] = _fresh_folder(task or "example", words)
        overrides.append(f"out={_quoted(given['out'])}")
    if not sweeping:
        return Arguments(flags, overrides, None)
    folder = Path(given.get("hydra.sweep.dir", given.get("out", "runs")).strip("'\"")).expanduser()
    return Arguments(flags, [*overrides, f"hydra.sweep.dir={_quoted(str(folder))}"], folder)


def _split_flags(words: list[str]) -> tuple[list[str], list[str]]:
    flags, rest, remaining = [], [], iter(words)
    for word in remaining:
        if word in _WITH_VALUE:
            flags += [word, next(remaining, "")]
        elif word in _SWITCHES or word.split("=")[0] in _WITH_VALUE:
            flags.append(word)
        elif word.startswith("-"):
            name, _, value = word.lstrip("-").partition("=")
            name = name.replace("-", "_")
            key = next((key for key in (*GROUPS, *defaults()) if name in (key, key.rpartition(".")[2])), "KEY")
            raise CoevolveError(
                f"There is no option {word}. Write {key}={value or next(remaining, 'VALUE')}, and see --help."
            )
        else:
            rest.append(word)
    return flags, rest


def _positional_key(word: str, given: dict[str, str]) -> str:
    if "task" not in given:
        check_choice("The task", word, TASKS)
        return "task"
    if (key := _POSITIONAL.get(given["task"])) is None or key in given:
        raise CoevolveError(
            f"Arguments are key=value, and {word!r} is not. For a file of events, write data.events={word}."
        )
    return key


def _for_hydra(key: str, value: str, sweeping: bool) -> str:
    """Quote what must stay text, and check plain values now, before anything slow is imported."""
    if value == "null" or (len(value) > 1 and value[0] == value[-1] in "'\""):
        return value
    if key in PATHS:
        literal = key == "out" or _exists(value)
        if not literal and value.startswith("[") and value.endswith("]"):
            return _quoted_items(value)
        return ",".join(map(_quoted, value.split(",") if sweeping and not literal else [value]))
    if key in (*_ID_LISTS, "data.gaps") or (key == "forecast.posts" and value.count("[") == 1):
        return _quoted_items(value if value.startswith("[") else f"[{value}]")
    if key == "data.query":  # its commas never make a sweep
        return _quoted(value)
    if key in _TEXT or key.startswith("data.columns."):
        return ",".join(map(_quoted, value.split(",") if sweeping else [value]))
    if re.fullmatch(r"[\w.+:-]+", value):
        checked_value(key, _plain(value))
    return value


def _exists(path: str) -> bool:
    return os.path.exists(os.path.expanduser(path))


def _plain(value: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(value)
    return {"true": True, "false": False, "null": None}.get(value.lower(), value)


def _quoted(text: str) -> str:
    inert = re.sub(r"(\\*)\$\{", lambda found: 2 * found[1] + "\\${", text)
    return "'" + re.sub(r"(\\*)('|\Z)", lambda found: 2 * found[1] + ("\\'" if found[2] else ""), inert) + "'"


def _quoted_items(text: str) -> str:
    def quote(found: re.Match[str]) -> str:
        item = found[0].strip()
        return item if not item or item[0] in "'\"" else _quoted(item)

    return re.sub(r"""\s*'[^']*'|\s*"[^"]*"|[^\[\],]+""", quote, text)


def _fresh_folder(task: str, words: list[str]) -> str:
    """A job that can be requeued gets a name that its next attempt will find again."""
    if (now := attempt()) is not None and now.name.startswith("slurm"):
        name = f"runs/{task}-{now.name.split()[1]}-{zlib.crc32(' '.join(words).encode(errors='replace')):08x}"
        if now.restarts or (not _exists(f"{name}/metrics.json") and not _exists(f"{name}/sweep.csv")):
            return name
    name = f"runs/{task}-{time.strftime('%Y%m%d-%H%M%S')}"
    return f"{name}-{os.getpid()}" if _exists(name) else name
