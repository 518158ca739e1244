"""Bluesky and Twitter captures, read a line at a time."""

import io
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from coevolve_torch.data.log import Log, Tally, log_from_table
from coevolve_torch.data.opening import MAX_LINE_BYTES, marked_encoding, open_bytes, read_head, refuse_long_line
from coevolve_torch.data.table import Table
from coevolve_torch.data.times import parse_times
from coevolve_torch.support.errors import CoevolveError

_BROKEN = (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError)
_BLUESKY_KINDS = {"app.bsky.feed.post": "tweet", "app.bsky.feed.repost": "retweet", "app.bsky.graph.follow": "follow"}
_BATCH = 100_000


class Record(NamedTuple):
    """One event. `key` is the record's own id; `refers` is the key of a record whose author or subject it needs."""

    key: str
    time: str
    kind: str
    user: str
    source: str | None
    refers: str | None = None


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise TypeError
    return str(value).encode().decode()  # refuses half a surrogate pair


def _jetstream(line: dict[str, Any]) -> Iterator[Record]:
    line = line.get("payload", line)
    user, commit = _text(line["did"]), line.get("commit", line)
    kind = _BLUESKY_KINDS.get(commit.get("collection"))
    if kind is None:
        return
    time = _text(line["time_us"] if "time_us" in line else line["time"])
    key = f"{user}/{kind}/{_text(commit['rkey'])}"
    if commit["operation"] == "delete" and kind == "follow":
        yield Record(f"{key}/deleted", time, "unfollow", user, None, key)
    elif commit["operation"] == "create":
        subject: Any = user if kind == "tweet" else commit["record"]["subject"]
        source = subject["uri"].removeprefix("at://").split("/")[0] if kind == "retweet" else subject
        yield Record(key, time, kind, user, _text(source))


def _twitter_v1(line: dict[str, Any]) -> Iterator[Record]:
    def identity(holder: dict[str, Any]) -> str:
        return _text(holder.get("id_str") or holder["id"])

    if line.keys() & {"delete", "limit", "scrub_geo", "status_withheld", "user_withheld", "warning", "disconnect"}:
        return
    user, original = identity(line["user"]), line.get("retweeted_status")
    source = user if original is None else identity(original["user"]) if original.get("user") else None
    yield Record(identity(line), _text(line["created_at"]), "tweet" if original is None else "retweet", user, source)


def _twitter_v2(line: dict[str, Any]) -> Iterator[Record]:
    if "data" not in line and line.keys() & {"meta", "errors"} and "id" not in line:
        return
    data = line.get("data", line)
    authors = {tweet["id"]: tweet.get("author_id") for tweet in line.get("includes", {}).get("tweets", [])}
    for tweet in data if isinstance(data, list) else [data]:
        key, time, user = _text(tweet["id"]), _text(tweet["created_at"]), _text(tweet["author_id"])
        entry = next((entry for entry in tweet.get("referenced_tweets") or [] if entry["type"] == "retweeted"), None)
        if entry is None:
            yield Record(key, time, "tweet", user, user)
        elif author := entry.get("author_id") or authors.get(entry["id"]):
            yield Record(key, time, "retweet", user, _text(author))
        else:
            yield Record(key, time, "retweet", user, None, _text(entry["id"]))


CAPTURES: dict[str, Callable[[dict[str, Any]], Iterator[Record]]] = {
    "jetstream": _jetstream,
    "twitter_v1": _twitter_v1,
    "twitter_v2": _twitter_v2,
}


def json_lines(path: Path) -> Iterator[tuple[int, Any]]:
    """Each line that is not blank, with its number; None stands for one that is not JSON."""
    encoding = marked_encoding(read_head(path)) or "utf-8"
    with open_bytes(path) as stream:
        text = io.TextIOWrapper(stream, encoding, errors="replace")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES + 1), ""), start=1):
            if len(line) > MAX_LINE_BYTES:
                raise refuse_long_line(path, number)
            if line := line.strip().lstrip("\ufeff"):
                try:
                    yield number, json.loads(line)
                except (ValueError, RecursionError):
                    yield number, None


def capture_format(line: Any) -> str | None:
    if isinstance(line, list) and line:
        line = line[0]
    if not isinstance(line, dict):
        return None
    if "did" in line or "payload" in line:
        return "jetstream"
    if "data" in line or "author_id" in line:
        return "twitter_v2"
    return "twitter_v1" if isinstance(line.get("user"), dict) else None


def read_captures(paths: Sequence[Path], form: str, tally: Tally) -> Log:
    """Read files of one format together, since a record may repeat or refer to one in another file."""
    frame = pl.concat([_read_capture(path, number, form, tally) for number, path in enumerate(paths)])
    # Of a record's repeats, keep the earliest that knows its source.
    unique = frame.sort(pl.col("source").is_null(), "time", maintain_order=True)
    unique = unique.unique("key", keep="first").sort("file", "line", "key")
    tally.add("repeated_records", frame.height - unique.height)
    known = unique.select(refers="key", found="source")
    frame = unique.join(known, on="refers", how="left", maintain_order="left")
    frame = frame.with_columns(source=pl.coalesce("source", "found"))

    def place(rows: pl.DataFrame, row: int) -> str:
        return f"{paths[rows['file'][row]]}, line {rows['line'][row]}"

    lost = frame.filter(pl.col("source").is_null())
    for what, kind in (("missing_originals", "retweet"), ("unfollows_of_no_link", "unfollow")):
        rows = lost.filter(pl.col("kind") == kind)
        tally.add(what, rows.height, partial(place, rows, 0))
    frame = frame.drop_nulls("source")
    table = Table(frame, str(paths[0]), verbatim=True)
    return replace(log_from_table(table, parse_times(table)), place=partial(place, frame))


def _read_capture(path: Path, file: int, form: str, tally: Tally) -> pl.DataFrame:
    schema = {**dict.fromkeys(Record._fields, pl.String), "line": pl.Int64}
    frames: list[pl.DataFrame] = []
    batch: list[tuple[Any, ...]] = []
    lines = broken = first_broken = 0
    for number, line in json_lines(path):
        lines += 1
        try:
            items = line if isinstance(line, list) else [line]
            records = [(*record, number) for item in items for record in CAPTURES[form](item)]
        except _BROKEN:
            broken, first_broken = broken + 1, first_broken or number
            continue
        tally.add("other_records", not records)
        batch += records
        if len(batch) >= _BATCH:
            frames.append(pl.DataFrame(batch, schema=schema, orient="row"))
            batch = []
    frame = pl.concat([*frames, pl.DataFrame(batch, schema=schema, orient="row")])
    frame = frame.with_columns(time=_capture_time(pl.col("time")), file=pl.lit(file))
    undated = frame.filter(pl.col("time").is_null())["line"].unique().sort()
    broken, first_broken = broken + len(undated), first_broken or (undated[0] if len(undated) else 0)
    if broken > lines / 2:
        raise CoevolveError(
            f"{path}, line {first_broken}: {broken:,} of {lines:,} lines are not {form} records. Give one JSON record "
            "to a line, with its author and time, or set data.format."
        )
    tally.add("broken_lines", broken, lambda: f"{path}, line {first_broken}")
    return frame.drop_nulls("time")


def _capture_time(text: pl.Expr) -> pl.Expr:
    """Microseconds, RFC 3339, or Twitter's old spelling."""
    micros = text.cast(pl.Int64, strict=False)
    counted = pl.when(micros.is_between(0, 9 * 10**15)).then(micros * 1000).cast(pl.Datetime("ns", "UTC"))
    patterns = ("%Y-%m-%dT%H:%M:%S%.f%#z", "%a %b %d %H:%M:%S %z %Y")
    spelled = [text.str.to_datetime(p, time_unit="ns", time_zone="UTC", strict=False) for p in patterns]
    return pl.coalesce(counted, *spelled)
