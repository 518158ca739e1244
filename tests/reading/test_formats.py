"""Captures, published formats and the downloadable data set."""

import gzip
import hashlib
import http.server
import json
import pickle
import threading
from functools import partial

import pytest
from helpers import SHARED, needs_reference_data

import coevolve_torch as ct
from coevolve_torch.storage import datasets

SAMPLES = {
    "bluesky-jetstream.jsonl": (9, 9, 4, 1),
    "twitter-v1.jsonl": (18, 2, 0, 0),
    "twitter-v2-page.jsonl": (55, 45, 0, 0),
    "twitter-v2-flat.jsonl": (55, 45, 0, 0),
    "authors-simulator.tsv": (4441, 198, 102, 0),
}


def counts(trace):
    return tuple(trace.event_counts().values())[:4]


@needs_reference_data
def test_samples():
    traces = {name: ct.read_trace(SHARED / "samples" / name) for name in SAMPLES}
    assert {name: counts(trace) for name, trace in traces.items()} == SAMPLES
    assert traces["twitter-v2-page.jsonl"].to_polars().equals(traces["twitter-v2-flat.jsonl"].to_polars())
    assert traces["bluesky-jetstream.jsonl"].counts["unfollows_of_no_link"] == 3


def commit(did, time, collection, rkey, subject=None, operation="create"):
    body = {
        "operation": operation,
        "collection": f"app.bsky.{collection}",
        "rkey": rkey,
        "record": {"subject": subject},
    }
    return json.dumps({"did": did, "time_us": 1_700_000_000_000_000 + time, "kind": "commit", "commit": body})


def test_a_resumed_capture_in_several_files(tmp_path):
    post, follow = commit("did:a", 1, "feed.post", "p"), commit("did:b", 2, "graph.follow", "f", "did:a")
    repost = commit("did:b", 3, "feed.repost", "r", {"uri": "at://did:a/app.bsky.feed.post/p"})
    (tmp_path / "1.jsonl").write_text("\n".join([follow, post, repost, repost[:40], "[" * 100_000]))
    (tmp_path / "2.jsonl.gz").write_bytes(
        gzip.compress("\n".join([repost, commit("did:b", 4, "graph.follow", "f", operation="delete")]).encode())
    )
    trace = ct.read_trace(tmp_path / "*.jsonl*")
    assert trace.to_polars()["kind"].to_list() == ["tweet", "follow", "retweet", "unfollow"]
    assert trace.counts == {"broken_lines": 2, "repeated_records": 1} and trace.duration == pytest.approx(3e-6)
    with pytest.raises(ct.CoevolveError, match=r"1\.jsonl, line 4"):
        ct.read_trace(tmp_path / "*.jsonl*", strict=True)


def test_a_retweet_whose_original_is_missing(tmp_path):
    tweet = {"id": "1", "author_id": "10", "created_at": "2021-01-01T00:00:00.000Z", "text": ""}
    retweets = [
        tweet | {"id": n, "author_id": "20", "referenced_tweets": [{"type": "retweeted", "id": to}]}
        for n, to in ("21", "39")
    ]
    lines = [{"data": tweet}, *({"data": one, "includes": {"tweets": [tweet]}} for one in retweets)]
    (tmp_path / "stream").write_text("\n".join(map(json.dumps, lines)))
    trace = ct.read_trace(tmp_path / "stream")
    assert counts(trace) == (1, 1, 0, 0) and trace.counts == {"missing_originals": 1}


def test_higgs_and_interaction_lists(tmp_path):
    (tmp_path / "activity").write_text("1 2 1341100000 RT\n2 3 1341100001 MT\n3 1 1341100002 RE\n")
    (tmp_path / "follows").write_text("1 2\n3 2\n")
    (tmp_path / "messages").write_text("# from to time\n1 2 1082040961\n1 2 1082041000\n2 1 1082050000\n")
    higgs = ct.read_trace(tmp_path / "activity", tmp_path / "follows")
    assert [row[1:] for row in higgs.to_polars().rows()] == [
        ("retweet", "1", "2"),
        ("tweet", "2", "2"),
        ("tweet", "3", "3"),
    ]
    assert set(ct.to_networkx(higgs).edges) == {("1", "2"), ("3", "2")}
    messages = ct.read_trace(tmp_path / "messages")
    assert counts(messages) == (0, 3, 2, 0) and "first is also a follow" in repr(messages)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Serve files from a loopback port as if they were the data set."""
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets, "_URL", f"http://127.0.0.1:{server.server_port}")

        def serve(*contents):
            files = dict(zip(datasets._CHECKSUMS, contents, strict=True))
            for name, content in files.items():
                (tmp_path / name).write_bytes(content)
            monkeypatch.setattr(
                datasets, "_CHECKSUMS", {name: hashlib.sha256(c).hexdigest() for name, c in files.items()}
            )
            return [tmp_path / name for name in files]

        yield serve
        server.shutdown()


def test_the_download_is_verified_cached_and_credited(served, tmp_path):
    records = {"a": [{"created_at": 5.0, "type": 1, "login": "b"}], "b": []}
    files = served(pickle.dumps((records, {"FollowEvent": 1})), pickle.dumps({}))
    assert "GH Archive" in repr(ct.datasets.github2013(tmp_path / "cache"))
    files[0].write_bytes(b"other")
    with pytest.raises(ct.CoevolveError, match="checksum"):
        ct.datasets.github2013(tmp_path / "second")
    files[0].unlink()
    assert counts(ct.datasets.github2013(tmp_path / "cache")) == (0, 0, 1, 0)
    with pytest.raises(ct.CoevolveError, match=r"put them in .*third"):
        ct.datasets.github2013(tmp_path / "third")


def test_the_download_runs_no_code(served, tmp_path):
    served(pickle.dumps(print), pickle.dumps({}))
    with pytest.raises(ct.CoevolveError, match="only plain data"):
        ct.datasets.github2013(tmp_path / "cache")


@needs_reference_data
def test_the_conversion_of_the_raw_files(served, tmp_path, github):
    served(*((SHARED / "data/github2013/raw" / name).read_bytes() for name in datasets._CHECKSUMS))
    trace = ct.datasets.github2013(tmp_path / "cache")
    assert (counts(trace), len(trace.users), len(trace.edges)) == (counts(github), 282, 298)
    assert trace.to_polars()["time"].equals(github.to_polars()["time"])


def test_the_benchmarks_are_checked_by_their_size(tmp_path, monkeypatch):
    (public := tmp_path / "public").write_text("315522000 1 2\n910948020 1 2\n910948080 3 3\n")
    known = datasets._INTERACTIONS["enron"]._replace(url=public.as_uri())
    monkeypatch.setitem(datasets._INTERACTIONS, "enron", known)
    with pytest.raises(ct.CoevolveError, match="has 2 rows and 3 users, not 125,235 and 184"):
        ct.datasets.enron(tmp_path / "cache")
    monkeypatch.setitem(datasets._INTERACTIONS, "enron", known._replace(size=(2, 3)))
    trace = ct.datasets.enron(tmp_path / "cache")
    assert trace.to_polars().row(0) == (910948020, "retweet", "1", "2") and "Priebe" in repr(trace)
    (tmp_path / "CollegeMsg.txt.gz").write_text("<html>")
    with pytest.raises(ct.CoevolveError, match=r"not three columns.*Delete it"):
        ct.datasets.uci(tmp_path)
