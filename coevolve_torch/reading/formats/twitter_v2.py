"""Pages, streams and flattened tweets from Twitter's API v2."""

from collections.abc import Iterator
from typing import Any

from coevolve_torch.reading.formats.format import CaptureFormat, Record, as_id, is_table_row


def _records(line: dict[str, Any]) -> Iterator[Record]:
    if "data" not in line and line.keys() & {"meta", "errors"} and "id" not in line:
        return
    data = line.get("data", line)
    authors = {tweet["id"]: tweet.get("author_id") for tweet in line.get("includes", {}).get("tweets", [])}
    for tweet in data if isinstance(data, list) else [data]:
        key, time, user = as_id(tweet["id"]), as_id(tweet["created_at"]), as_id(tweet["author_id"])
        entry = next((entry for entry in tweet.get("referenced_tweets") or [] if entry["type"] == "retweeted"), None)
        if entry is None:
            versions = tweet.get("edit_history_tweet_ids") or [key]
            yield Record(key, time, "tweet", user, user, first_version=as_id(versions[0]) if versions[1:] else None)
        elif author := entry.get("author_id") or authors.get(entry["id"]):
            yield Record(key, time, "retweet", user, as_id(author))
        else:
            yield Record(key, time, "retweet", user, None, as_id(entry["id"]))


def _detect(line: dict[str, Any]) -> bool:
    tweet = line.get("data", line)
    tweet = tweet[0] if isinstance(tweet, list) and tweet else tweet
    return (
        isinstance(tweet, dict)
        and "id" in tweet
        and bool(tweet.keys() & {"author_id", "edit_history_tweet_ids"})
        and not is_table_row(tweet)
    )


FORMAT = CaptureFormat(_detect, _records)
