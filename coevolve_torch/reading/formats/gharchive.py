"""GH Archive. A star or a fork is a retweet of the repository's owner, and other activity is a tweet."""

from collections.abc import Iterator
from typing import Any

from coevolve_torch.reading.formats.format import CaptureFormat, Record, as_id

GITHUB_KINDS = {"FollowEvent": "follow", "WatchEvent": "retweet", "ForkEvent": "retweet"}


def _detect(line: dict[str, Any]) -> bool:
    return str(line.get("type")).endswith("Event") and "actor" in line


def _login(holder: Any) -> str:
    """From 2012 to 2014 the archive has a login where other years have an object."""
    return as_id(holder["login"] if isinstance(holder, dict) else holder)


def _records(line: dict[str, Any]) -> Iterator[Record]:
    word = as_id(line["type"])
    user = _login(line["actor"])
    time = as_id(line["created_at"])
    repository = line.get("repo") or line.get("repository") or {}
    if word == "FollowEvent":
        source: str | None = _login(line["payload"]["target"])
    else:
        owner = repository.get("owner") or (repository.get("name") or "").rpartition("/")[0]
        source = _login(owner) if owner else None
    key = as_id(line.get("id") or f"{time} {word} {user} {source} {repository.get('name')}")  # some years have no ids
    yield Record(key, time, GITHUB_KINDS.get(word, "tweet"), user, source, word=word)


FORMAT = CaptureFormat(_detect, _records)
