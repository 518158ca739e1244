"""Messages name settings as the command spells them. For a caller in Python they are put as Python's arguments."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from coevolve_torch.support.messages import Message

_command: list[bool] = []  # not a context variable, as worker threads raise errors too
_START, _END = r"(?<![^\s(])", r"(?![\w/\\-]|\.\w)"  # so that a file of the user's keeps its name
_KEYS = {
    "data": "events edges users follows retweets tweets start end gaps format columns kinds kind two_mode table query "
    "time_unit time_format time_zone encoding decimal strict arrivals most_active only_users",
    "model": r"background prior \w+_decay unfollow join leave link connections",
    "solver": "max_steps learning_rate tol",
    "simulation": "end max_events sparsity newcomers",
}
_KEY = "|".join(rf"{group}\.(?:{'|'.join(keys.split())})" for group, keys in _KEYS.items())
_VALUE = r"""'[^']*'|\[\S*\]|[^\s,;)]*[^\s,;).]"""
_COLUMN = r"data\.columns\.(\w+)=(\w+)"
_PHRASES = {
    "Load that model with model.path=…/model.safetensors": "Open that model's file with load_model",
    "name it in model.path": "open it with load_model",
    "with resume=true": "with the same checkpoint",
}


@contextmanager
def for_the_command() -> Iterator[None]:
    _command.append(True)
    try:
        yield
    finally:
        _command.pop()


def worded(text: str) -> str:
    if _command or isinstance(text, Message):
        return text
    for ours, theirs in _PHRASES.items():
        text = text.replace(ours, theirs)
    text = re.sub(r"'(data\.gaps=\S*)'", r"\1", text)
    text = re.sub(rf"{_COLUMN}(?:(?: and | ){_COLUMN})*", _columns, text)
    text = re.sub(r"data\.kinds\.(\S+?)=(\w+)", r'kinds={"\1": "\2"}', text)
    text = re.sub(rf"{_START}data\.(columns)\.(time|kind|user|source){_END}", r'\1["\2"]', text)
    text = re.sub(r"^data\.kinds\.(\S+)", r'kinds["\1"]', text)
    text = re.sub(rf"{_START}({_KEY}|device|memory)=({_VALUE})", _argument, text)
    return re.sub(
        rf"{_START}({_KEY}){_END}(?![:,] (?:line|row))", lambda found: f"`{found[1].partition('.')[2]}`", text
    )


def all_worded(texts: Iterable[str]) -> list[str]:
    return [worded(text) for text in texts]


def _columns(found: re.Match[str]) -> str:
    pairs = (f'"{role}": {name if name == "N" else _value(name)}' for role, name in re.findall(_COLUMN, found[0]))
    return f"columns={{{', '.join(pairs)}}}"


def _argument(found: re.Match[str]) -> str:
    return f"{found[1].rpartition('.')[2]}={_value(found[2])}"


def _value(text: str) -> str:
    if text.startswith("["):
        return re.sub(r"[^\[\],]+", lambda found: _value(found[0]), text)
    if re.fullmatch(r"-?\d+(\.\d+)?(e[-+]?\d+)?|'.*'", text):
        return text
    return text.capitalize() if text in ("true", "false") else f'"{text}"'
