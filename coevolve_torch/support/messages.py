"""Sentences that name settings. A setting stays a field, so that Python and the command each spell it their own way."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Setting:
    """A setting that a message names, by its key on the command line.

    The command says `data.strict=false` where Python says `strict=False`. Without a `value` only the name is said. A
    mapping is for a key with keys of its own, such as `data.columns`. Where Python has no such argument, `in_python`
    has the words for it.
    """

    key: str
    value: Any = None
    in_python: str | None = None

    def for_python(self) -> str:
        if self.in_python is not None:
            return self.in_python
        argument = self.key.rpartition(".")[2]
        if self.value is None:
            return f"`{argument}`"
        return f"{argument}={_as_python(self.value)}"

    def for_command(self) -> str:
        if self.value is None:
            return self.key
        if isinstance(self.value, Mapping):
            return " ".join(Setting(f"{self.key}.{name}", value).for_command() for name, value in self.value.items())
        override = f"{self.key}={_as_override(self.value)}"
        is_list = isinstance(self.value, list | tuple)
        return f"'{override}'" if is_list else override  # a shell may expand bare brackets


def _as_python(value: Any) -> str:
    if isinstance(value, Mapping):
        entries = (f"{_as_python(name)}: {_as_python(entry)}" for name, entry in value.items())
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_as_python, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value)


def _as_override(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_as_override, value)) + "]"
    return str(value).lower() if isinstance(value, bool) else str(value)


Part = str | Setting


class Message(str):
    """Text made of plain parts and settings. As a `str` it reads as it should in Python.

    An f-string or `+` gives a plain `str`, which has lost the settings. To extend a message, make it a part of another.
    """

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> Self:
        flat: list[Part] = []
        for part in parts:
            flat += part.parts if isinstance(part, Message) else [part]
        message = super().__new__(cls, "".join(p.for_python() if isinstance(p, Setting) else p for p in flat))
        message.parts = tuple(flat)
        return message

    def __str__(self) -> str:
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.parts

    @property
    def settings(self) -> tuple[Setting, ...]:
        return tuple(part for part in self.parts if isinstance(part, Setting))


def joined(separator: str, texts: Iterable[Part]) -> Message:
    """`str.join` that keeps the settings."""
    parts = [part for text in texts for part in (separator, text)]
    return Message(*parts[1:])


def for_command(text: str) -> str:
    """A message with its settings spelled as keys of the command. Plain text stays as it is."""
    if not isinstance(text, Message):
        return text
    return "".join(part.for_command() if isinstance(part, Setting) else part for part in text.parts)
