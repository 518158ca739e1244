"""Bluesky's Jetstream."""

import re
from collections.abc import Iterator
from typing import Any

from coevolve_torch.reading.formats.format import CaptureFormat, Record, as_id
from coevolve_torch.reading.formats.replays import ACTIVE, SYNC, settle

_BLUESKY_KINDS = {"app.bsky.feed.post": "tweet", "app.bsky.feed.repost": "retweet", "app.bsky.graph.follow": "follow"}
_TID = re.compile("[2-7a-j][2-7a-z]{12}")
_BASE_32 = str.maketrans("234567abcdefghijklmnopqrstuvwxyz", "0123456789abcdefghijklmnopqrstuv")
_STARTER_PACK = "/app.bsky.graph.starterpack/"


def _uri(reference: Any) -> str | None:
    """Of a strong reference, which is {uri: at://DID/collection/key, cid: …}."""
    uri = reference.get("uri") if isinstance(reference, dict) else None
    return as_id(uri) if uri else None


def _author(uri: str) -> str:
    return as_id(uri.removeprefix("at://").split("/")[0])


def _tid_time(key: Any) -> int | str:
    """The microsecond in an atproto TID: 13 digits in base 32, whose last 10 bits name a clock."""
    return int(key.translate(_BASE_32), 32) >> 10 if isinstance(key, str) and _TID.fullmatch(key) else ""


def _seen(line: dict[str, Any]) -> str:
    return as_id(line["time_us"] if "time_us" in line else line["time"])


def _of_account(line: dict[str, Any], user: str) -> Iterator[Record]:
    """Only deletion is for good. An account that is deactivated, suspended or taken down can come back."""
    account = line.get("account") or line
    if line.get("kind") == "sync" or str(line.get("$type")).endswith("#sync"):
        yield Record("", _seen(line), SYNC, user, user)
    elif account.get("active") is True:
        yield Record("", _seen(line), ACTIVE, user, user)
    elif account.get("status") == "deleted":
        yield Record(f"at://{user}/deleted", _seen(line), "leave", user, user, word="account")


def _records(line: dict[str, Any]) -> Iterator[Record]:
    line = line.get("payload", line)
    user, commit = as_id(line["did"]), line.get("commit", line)
    if not isinstance(collection := commit.get("collection"), str):
        yield from _of_account(line, user)
        return
    kind, word, record = _BLUESKY_KINDS.get(collection), collection.rpartition(".")[2], commit.get("record")
    subject = record.get("subject") if isinstance(record, dict) else None
    if kind is None and not (subject and commit.get("operation") == "create"):
        return
    time, key = _seen(line), f"at://{user}/{collection}/{as_id(commit['rkey'])}"
    claimed = record.get("createdAt") if isinstance(record, dict) else None
    clocks = f"{_tid_time(commit['rkey'])}|{_tid_time(commit.get('rev'))}|{claimed if isinstance(claimed, str) else ''}"
    if commit["operation"] == "delete" and kind == "follow":
        yield Record(f"{key}/deleted", time, "unfollow", user, None, key)
    elif commit["operation"] == "create" and kind == "tweet":
        yield Record(key, time, kind, user, user, word=word, clocks=clocks)
    elif commit["operation"] == "create":
        post, via = _uri(subject), _uri(record.get("via"))
        source = _author(post) if post else as_id(subject)
        if kind == "follow":
            pack = via if _STARTER_PACK in (via or "") else None
            yield Record(key, time, kind, user, source, word=word, via=pack, clocks=clocks)
        else:  # a repost, or a like or the like that the user may count as one
            yield Record(key, time, kind, user, source, None, word, via or post, via and _author(via), clocks=clocks)


def _detect(line: dict[str, Any]) -> bool:
    inner = line.get("payload", line)
    return (
        isinstance(inner, dict) and "did" in inner and bool(inner.keys() & {"time_us", "commit", "collection", "seq"})
    )


FORMAT = CaptureFormat(_detect, _records, settle)
