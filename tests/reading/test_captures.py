"""What a real capture holds beside live events: replays, wrong clocks, deleted accounts and edits."""

import json
from datetime import UTC, datetime

import pytest

import coevolve_torch as ct

NOW, DAY = 1_780_000_000, 86400


def tid(second):
    number = (round(second * 1e6) << 10) | 37
    return "".join("234567abcdefghijklmnopqrstuvwxyz"[(number >> shift) & 31] for shift in range(60, -1, -5))


def record(did, seen, subject=None, key=None, claimed=None, rkey=None, operation="create", rev=None):
    """Times are seconds after NOW. The record's own default to when it was seen."""
    key = seen if key is None else key
    created = datetime.fromtimestamp(NOW + (key if claimed is None else claimed), UTC).isoformat()
    commit = {
        "rev": tid(NOW + (seen if rev is None else rev)),
        "operation": operation,
        "collection": "app.bsky.graph.follow" if subject else "app.bsky.feed.post",
        "rkey": rkey or tid(NOW + key),
        "record": {"subject": subject, "createdAt": created},
    }
    return {"did": did, "time_us": round((NOW + seen) * 1e6), "kind": "commit", "commit": commit}


def account(did, seen, status=None):
    body = {"active": status is None, "did": did} | ({"status": status} if status else {})
    return {"did": did, "time_us": (NOW + seen) * 10**6, "kind": "account", "account": body}


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "capture").write_text("\n".join(map(json.dumps, lines)))
        return ct.read_trace(tmp_path / "capture", **options)

    return read


def rows(trace):
    return [(float(time) - NOW, kind, user) for time, kind, user, *_ in trace.to_polars().rows()]


def test_a_key_is_read_as_the_specification_has_it():
    from coevolve_torch.reading.formats.jetstream import _tid_time

    assert _tid_time("3l25zusnsfctk") == 1724171495793000 and _tid_time("self") == _tid_time("z" * 13) == ""


def test_replayed_follows_are_history_and_no_burst(read, tmp_path):
    live = [record("a", 0), record("b", 5, "a"), record("a", 7200)]
    replay = [record("c", 100, f"s{n}", key=-n * 30 * DAY) for n in range(1, 21)]
    again = record("b", 5000, "a", key=5)
    undone = record("c", 200, "s1", key=-30 * DAY, operation="delete")
    trace = read(*live, *replay, again, undone)
    assert trace.event_counts() | {"follow": 1, "unfollow": 1, "tweet": 2} == trace.event_counts()
    assert (trace.start, trace.history, trace.counts) == (NOW, 20, {"replayed_records": 20, "repeated_records": 1})
    assert len(trace.links_after(len(trace))[0]) == 20 and "20 records that the server replayed" in repr(trace)
    ct.write_trace(trace, tmp_path / "stored")
    assert ct.read_trace(tmp_path / "stored").history == 20


def test_a_record_that_the_server_missed_goes_to_its_own_time_in_the_window(read):
    assert rows(read(record("a", 0), record("b", DAY, "a", key=50), record("a", DAY)))[1] == (50, "follow", "b")


def test_without_keys_a_batch_or_a_sync_shows_a_replay(read):
    batch = [record("c", 9, f"s{n}", claimed=-n * DAY, rkey=f"k{n}") for n in (1, 2, 3)]
    sync = {"did": "d", "time_us": (NOW + 8) * 10**6, "kind": "sync"}
    trace = read(record("a", 0), *batch, sync, record("d", 9, "a", claimed=-DAY, rkey="k"), record("a", 20))
    assert trace.counts["replayed_records"] == trace.history == 4


@pytest.mark.parametrize("error", [-400 * DAY, -7200, 7200, -NOW])
def test_a_wrong_clock_moves_nothing(read, error):
    lines = [record("a", 0), record("b", 1, "a", claimed=1 + error), record("c", 2, "a", claimed=2 + error, rkey="k")]
    lines += [record("d", 3, key=max(3 + error, 1 - NOW))]  # an app makes the key of a post too
    lines += [record("e", at, f"s{at}", key=max(at + error, at - NOW)) for at in (4, 40, 400)]
    lines += [record("f", 500, "a", key=-DAY, claimed=500)]
    trace = read(*lines)
    assert [row[0] for row in rows(trace)] == [0, 1, 2, 3, 4, 40, 400, 500] and not trace.counts


def test_only_a_deletion_for_good_is_a_leave(read):
    posts = [record(did, at) for at, did in enumerate("abcd")]
    ends = [account("a", 10, "deleted"), account("a", 11, "deleted"), account("b", 12, "deactivated")]
    moved = [account("c", 13, "deleted"), record("c", 14), account("d", 15, "deleted"), account("d", 16)]
    newer = {
        "payload": {
            "$type": "x#account",
            "did": "b",
            "seq": 9,
            "time": "2026-06-01T00:00:00Z",
            "account": ends[0]["account"],
        }
    }
    trace = read(*posts, *ends, *moved, newer)
    assert [row[2] for row in rows(trace) if row[1] == "leave"] == ["a", "b"] and rows(trace)[4][0] == 10
    assert trace.counts["returned_accounts"] == 2


def test_an_edited_tweet_counts_once_at_its_first_time(read, tmp_path):
    times = [f"2023-01-01T00:0{minute}:00.000Z" for minute in range(4)]
    first, edit = ({"id": id, "author_id": "7", "created_at": times[n]} for n, id in enumerate(("11", "12")))
    first, edit = first | {"edit_history_tweet_ids": ["11"]}, edit | {"edit_history_tweet_ids": ["11", "12"]}
    retweet = {
        "id": "13",
        "author_id": "8",
        "created_at": times[3],
        "referenced_tweets": [{"type": "retweeted", "id": "12"}],
    }
    old = [
        {"id_str": id, "user": {"id_str": "7"}, "created_at": times[n], "edit_history": {"initial_tweet_id": "11"}}
        for n, id in enumerate(("11", "12"))
    ]
    (tmp_path / "table.csv").write_text(
        "id,author_id,created_at,referenced_tweets.retweeted.id,edit_history_tweet_ids\n"
        f'13,8,{times[3]},12,"[""13""]"\n12,7,{times[1]},,"[""11"", ""12""]"\n11,7,{times[0]},,"[""11""]"\n'
    )
    for trace, retweets in (
        (read(retweet, edit, first), 1),
        (read(*old[::-1]), 0),
        (ct.read_trace(tmp_path / "table.csv"), 1),
    ):
        assert list(trace.event_counts().values())[:2] == [1, retweets] and trace.counts == {"edits": 1}
        assert trace.start == 1672531200


def test_one_post_that_names_several_users_in_higgs(tmp_path):
    lines = ["1 2 0 MT", "1 3 0 MT", "1 4 0 RE", "5 1 1 MT", "5 1 1 RT", "1 2 2 MT", "6 2 0 MT"]
    (tmp_path / "activity").write_text("\n".join(f"{line[:4]}134110000{line[4:]}" for line in lines))
    trace = ct.read_trace(tmp_path / "activity")
    assert list(trace.event_counts().values())[:2] == [3, 1] and trace.counts == {"same_post": 3}
