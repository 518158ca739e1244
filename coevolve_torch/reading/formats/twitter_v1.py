"""Tweets from Twitter's API v1.1."""

from collections.abc import Iterator
from typing import Any

from coevolve_torch.reading.formats.format import CaptureFormat, Record, as_id, is_table_row


def _records(line: dict[str, Any]) -> Iterator[Record]:
    def identity(holder: dict[str, Any]) -> str:
        return as_id(holder.get("id_str") or holder["id"])

    if line.keys() & {"delete", "limit", "scrub_geo", "status_withheld", "user_withheld", "warning", "disconnect"}:
        return
    user, original = identity(line["user"]), line.get("retweeted_status")
    source = user if original is None else identity(original["user"]) if original.get("user") else None
    kind, first = ("tweet", _first_version(line)) if original is None else ("retweet", None)
    yield Record(identity(line), as_id(line["created_at"]), kind, user, source, first_version=first)


def _first_version(line: dict[str, Any]) -> str | None:
    """The enterprise API has `edit_history`, and the standard one `ext_edit_control`."""
    history = line.get("edit_history") or (line.get("ext_edit_control") or {}).get("edit") or {}
    return as_id(history["initial_tweet_id"]) if history.get("initial_tweet_id") else None


FORMAT = CaptureFormat(lambda line: isinstance(line.get("user"), dict) and not is_table_row(line), _records)
