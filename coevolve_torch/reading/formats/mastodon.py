"""Mastodon's statuses. A boost holds the status that it passes on, as `reblog`."""

from collections.abc import Iterator
from typing import Any

from coevolve_torch.reading.formats.format import CaptureFormat, Record, as_id


def _records(status: dict[str, Any]) -> Iterator[Record]:
    user, original = as_id(status["account"]["id"]), status.get("reblog")
    source = as_id(original["account"]["id"]) if original else user
    yield Record(as_id(status["id"]), as_id(status["created_at"]), "retweet" if original else "tweet", user, source)


FORMAT = CaptureFormat(
    lambda line: isinstance(line.get("account"), dict) and bool(line.keys() & {"reblog", "content"}), _records
)
