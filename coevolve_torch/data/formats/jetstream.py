"""Bluesky's Jetstream."""

from collections.abc import Iterator
from typing import Any

from coevolve_torch.data.formats.format import CaptureFormat, Record, as_id

_BLUESKY_KINDS = {"app.bsky.feed.post": "tweet", "app.bsky.feed.repost": "retweet", "app.bsky.graph.follow": "follow"}


def _records(line: dict[str, Any]) -> Iterator[Record]:
    line = line.get("payload", line)
    user, commit = as_id(line["did"]), line.get("commit", line)
    kind = _BLUESKY_KINDS.get(commit.get("collection"))
    if kind is None:
        return
    time = as_id(line["time_us"] if "time_us" in line else line["time"])
    key = f"{user}/{kind}/{as_id(commit['rkey'])}"
    if commit["operation"] == "delete" and kind == "follow":
        yield Record(f"{key}/deleted", time, "unfollow", user, None, key)
    elif commit["operation"] == "create":
        subject: Any = user if kind == "tweet" else commit["record"]["subject"]
        source = subject["uri"].removeprefix("at://").split("/")[0] if kind == "retweet" else subject
        yield Record(key, time, kind, user, as_id(source))


FORMAT = CaptureFormat(lambda line: "did" in line or "payload" in line, _records)
