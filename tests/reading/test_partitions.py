"""A trace that is partitioned in a stream is the one that is read whole, and its shares add up to its likelihood."""

import gzip
import json

import numpy as np
import polars as pl
import pytest
from command import coevolve, run
from helpers import ROOT, every_term, random_model, random_rows

import coevolve_torch as ct
from coevolve_torch.fitting.sharing import needs_of
from coevolve_torch.reading.tables import pieces
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.storage.partitions.shares import read_share
from coevolve_torch.storage.partitions.storage import Partitions


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1500)
    monkeypatch.setattr(pieces, "PIECE_ROWS", 70)


def messy(folder, seed=0, users=14):
    """Shuffled rows with faults among them, whose first times are whole numbers."""
    rows, edges = random_rows(seed, users, 400)
    rows += [
        *[row for row in rows if row[1] == "retweet"][:2],
        (3.0, "follow", "u1", "u1"),
        (4.0, "retweet", "u2", "u2"),
        (9.0, "unfollow", "x", "y"),
    ]
    frame = pl.DataFrame(rows, ["time", "kind", "user", "source"], orient="row").sample(
        fraction=1, shuffle=True, seed=0
    )
    frame = frame.sort(pl.col("time") % 1 > 0, maintain_order=True)
    frame.with_columns(pl.col("time").cast(pl.String).str.strip_suffix(".0")).write_csv(folder / "events.csv")
    pl.DataFrame([*edges, edges[0]] * 9, ["user", "source"], orient="row").write_csv(folder / "edges.csv")
    return frame


def assert_same(one, other):
    assert one.to_polars().equals(other.to_polars()) and one.users == other.users and one.span == other.span
    assert sorted(one.edges.tolist()) == sorted(other.edges.tolist()) and one.counts == other.counts
    assert (one.unit, one.gaps, sorted(one.awaited)) == (other.unit, other.gaps, sorted(other.awaited))


@pytest.mark.parametrize("form", ["csv", "parquet", "gzip", "quoted", "bare"])
@pytest.mark.parametrize("window", [{}, {"start": 10, "end": 30.25, "time_unit": 2}])
def test_a_stream_gives_the_trace_that_is_read_whole(form, window, tmp_path):
    frame, events = messy(tmp_path, len(form)), tmp_path / "events.csv"
    if form == "parquet":
        frame.write_parquet(events)
    elif form == "gzip":
        events.write_bytes(gzip.compress(b"# a title\r\n" + events.read_bytes().replace(b"\n", b"\r\n")))
    elif form == "quoted":
        frame.with_columns(text=pl.lit('two\nlines, "quoted"')).write_csv(events)
    elif form == "bare":
        pairs = frame.filter(pl.col("kind") == "retweet").select(
            "user", "source", (1.7e9 + 2 * pl.col("time")).cast(int)
        )
        pairs.write_csv(events, include_header=False, separator=" ")
        window = {key: 1_700_000_000 + 2 * value for key, value in window.items() if key != "time_unit"}
    words = [f"data.{key}={value}" for key, value in window.items()]
    found, said = run("convert", f"data.events={tmp_path}", "partitions=5", *words, out=tmp_path / "out")
    whole = ct.read_trace(tmp_path, **window)
    assert_same(ct.read_trace(tmp_path / "out"), whole)
    assert found["events"] == whole.event_counts() and "held whole" not in said
    assert len(list(pieces.pieces(events, ("time", "kind", "user", "source"), Reading()))) > 1


def test_a_fault_in_a_late_piece_is_named_by_its_line(tmp_path):
    lines = ["time,kind,user,source", *(f"{n},tweet,u{n % 9}," for n in range(500))]
    for bad, more in (("soon,tweet,u1,", []), ("7,follow,u1,u1", ["data.strict=true"]), ("7,tweet,u1,,,x", [])):
        (tmp_path / "events.csv").write_text("\n".join([*lines[:400], bad, *lines[400:]]))
        message = coevolve("convert", f"data.events={tmp_path}", "partitions=3", *more, f"out={tmp_path / 'out'}")[0]
        assert "events.csv, line 401:" in message and not list((tmp_path / "out").glob(".partial*"))


def test_what_cannot_be_streamed_is_read_whole_and_says_so(tmp_path):
    messy(tmp_path)
    said = run("convert", f"data.events={tmp_path}", "partitions=3", "data.most_active=9", out=tmp_path / "out")[1]
    assert "held whole" in said
    assert_same(ct.read_trace(tmp_path / "out"), ct.read_trace(tmp_path, most_active=9))


@pytest.mark.parametrize(
    "signal", ["exposure", "triadic", "own", "retweeted_back", "followed_back", "buzz", "activity"]
)
def test_shares_add_up_to_the_whole_likelihood(signal, tmp_path):
    messy(tmp_path, users=40)
    run("convert", f"data.events={tmp_path}", "partitions=6", "data.start=20", out=tmp_path / "out")
    whole, stored = ct.read_trace(tmp_path / "out"), Partitions(tmp_path / "out")
    terms = [term for term in every_term("user", decay=0.3) if term.signal in (signal, "baseline")]
    model, found, sizes = random_model(whole, terms), 0, []
    for worker in range(3):
        share = read_share(stored, np.arange(6) % 3 == worker, needs_of(terms))
        plan = model.plan(share).part(share.share.sources)
        found += sum(model.process_likelihood(plan, process)[0].item() for process in model.processes)
        sizes.append(len(share))
    assert found == pytest.approx(model.log_likelihood(whole).item(), rel=1e-12) and max(sizes) < len(whole)


def test_a_changed_or_newer_folder_is_refused(tmp_path):
    messy(tmp_path)
    run("convert", f"data.events={tmp_path}", "partitions=2", out=(out := tmp_path / "out"))
    pl.read_parquet(path := out / "partitions/posts-0001.parquet").head(3).write_parquet(path)
    with pytest.raises(ct.CoevolveError, match=r"posts-0001\.parquet is missing, or no longer"):
        ct.read_trace(out)
    (out / "partitions.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ct.CoevolveError, match="Upgrade"):
        ct.read_trace(out)


def test_a_stored_folder_opens():
    stored = ROOT / "tests/stored/v1"
    assert (
        ct.read_trace(stored / "partitioned")
        .to_polars()
        .equals(ct.read_trace(stored / "trace").to_polars().drop("parent", strict=False))
    )
