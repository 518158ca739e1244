"""Bluesky's Jetstream."""

from collections.abc import Iterator
from typing import Any

from coevolve_torch.data.formats.format import CaptureFormat, Record, as_id

_BLUESKY_KINDS = {"app.bsky.feed.post": "tweet", "app.bsky.feed.repost": "retweet", "app.bsky.graph.follow": "follow"}
_STARTER_PACK = "/app.bsky.graph.starterpack/"


def _uri(reference: Any) -> str | None:
    """Of a strong reference, which is {uri: at://DID/collection/key, cid: …}."""
    uri = reference.get("uri") if isinstance(reference, dict) else None
    return as_id(uri) if uri else None


def _author(uri: str) -> str:
    return as_id(uri.removeprefix("at://").split("/")[0])


def _records(line: dict[str, Any]) -> Iterator[Record]:
    line = line.get("payload", line)
    user, commit = as_id(line["did"]), line.get("commit", line)
    if not isinstance(collection := commit.get("collection"), str):
        return
    kind, word, record = _BLUESKY_KINDS.get(collection), collection.rpartition(".")[2], commit.get("record")
    subject = record.get("subject") if isinstance(record, dict) else None
    if kind is None and not (subject and commit.get("operation") == "create"):
        return
    time = as_id(line["time_us"] if "time_us" in line else line["time"])
    key = f"at://{user}/{collection}/{as_id(commit['rkey'])}"
    if commit["operation"] == "delete" and kind == "follow":
        yield Record(f"{key}/deleted", time, "unfollow", user, None, key)
    elif commit["operation"] == "create" and kind == "tweet":
        yield Record(key, time, kind, user, user, word=word)
    elif commit["operation"] == "create":
        post, via = _uri(subject), _uri(record.get("via"))
        source = _author(post) if post else as_id(subject)
        if kind == "follow":
            yield Record(key, time, kind, user, source, word=word, via=via if _STARTER_PACK in (via or "") else None)
        else:  # a repost, or a like or the like that the user may count as one
            yield Record(key, time, kind, user, source, None, word, via or post, via and _author(via))


def _detect(line: dict[str, Any]) -> bool:
    inner = line.get("payload", line)
    return (
        isinstance(inner, dict) and "did" in inner and bool(inner.keys() & {"time_us", "commit", "collection", "seq"})
    )


FORMAT = CaptureFormat(_detect, _records)
