"""Tables as people save them, and what real logs contain."""

import contextlib
import csv
import gzip
import io
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import networkx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
import zstandard
from helpers import random_rows
from hypothesis import given, settings
from hypothesis import strategies as st

import coevolve_torch as ct
from coevolve_torch.reading.tables.files import opening

HEADER = ["time", "kind", "user", "source"]
ROWS = [
    [0.5, "tweet", "Zoë", "Zoë"],
    [1.25, "retweet", "007", "Zoë"],
    [2.0, "follow", "NA", "007"],
    [3.5, "retweet", "null", "1234567890123456789"],
]
TABLES = {
    "events": (HEADER, ROWS),
    "edges": (["user", "source"], [["Zoë", "007"], ["null", "NA"]]),
    "users": (["user", "age"], [["Zoë", 1.5], ["007", 2.25]]),
    "params": (["user", "eta", "beta", "mu", "alpha"], [["Zoë", 1.5, 0.25, 1e-5, 0.0], ["007", 0.5, 0.125, 0.5, 2.0]]),
}


def text(header, rows, separator=",", end="\n", quoting=csv.QUOTE_MINIMAL):
    csv.writer(out := io.StringIO(), delimiter=separator, lineterminator=end, quoting=quoting).writerows(
        [header, *rows]
    )
    return out.getvalue()


def sheet(header, rows):
    with xlsxwriter.Workbook(out := io.BytesIO()) as book:
        page = book.add_worksheet()
        for at, row in enumerate([["An export"], [], header, *rows]):
            page.write_row(at, 0, row)
    return out.getvalue()


def parquet(header, rows):
    pl.DataFrame(rows, header, orient="row").write_parquet(out := io.BytesIO())
    return out.getvalue()


def commas(rows):
    return [[str(cell).replace(".", ",") if isinstance(cell, float) else cell for cell in row] for row in rows]


VARIANTS = {
    **{
        name: lambda h, r, name=name: text(h, r).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
    },
    **{repr(mark): lambda h, r, mark=mark: text(h, r, mark).encode() for mark in "\t;| "},
    **{repr(end): lambda h, r, end=end: text(h, r, end=end).encode() for end in ("\r\n", "\r")},
    "quoted": lambda h, r: text(h, r, quoting=csv.QUOTE_ALL).encode(),
    "capitals": lambda h, r: text([f" {n.upper()} " if n != "age" else n for n in h], r).encode(),
    "reversed": lambda h, r: text(h[::-1], [row[::-1] for row in r]).encode(),
    "decimal commas": lambda h, r: text(h, commas(r), ";").encode(),
    "quoted decimal commas": lambda h, r: text(h, commas(r)).encode(),
    "title": lambda h, r: ("Export of users, by time\n\n" + text(h, r)).encode(),
    "empty rows": lambda h, r: text(h, [[], r[0], [""] * len(h), *r[1:], []]).encode(),
    "extra column": lambda h, r: text([*h, "remark"], [[*row, 'a "b",\nc'] for row in r]).encode(),
    "fenced": lambda h, r: f"```csv\n{text(h, r)}```\n".encode(),
    "gzip": lambda h, r: gzip.compress(text(h, r).encode()),
    "zstd": lambda h, r: zstandard.compress(text(h, r).encode()),
    "xlsx": sheet,
    "parquet": parquet,
}


def events_of(trace):
    return [list(row) for row in trace.to_polars().rows()]


def content_of(table, path):
    if table == "params":
        model = ct.paper_model(path, retweet_decay=1, follow_decay=1)
        return [
            list(row)
            for row in zip(model.users, *(weights.tolist() for weights in model.weights().values()), strict=True)
        ]
    trace = ct.read_trace(**{"events": ROWS, table: path})
    if table == "users":
        return [
            [trace.users[owner], age]
            for owner, age in zip(trace.user_attributes.owner, trace.user_attributes.columns["age"], strict=True)
        ]
    return events_of(trace) if table == "events" else [[trace.users[end] for end in edge] for edge in trace.edges]


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_table_in_every_form(variant, tmp_path):
    for table, (header, rows) in TABLES.items():
        (tmp_path / table).write_bytes(VARIANTS[variant](header, rows))
        assert content_of(table, tmp_path / table) == rows, table


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log.csv").write_text(content, encoding="utf-8")
        return ct.read_trace(tmp_path / "log.csv", **options)

    return read


def test_frames_and_arrays():
    columns = dict(zip(HEADER, map(list, zip(*ROWS, strict=True)), strict=True))
    arrays = {name: np.array(values) for name, values in columns.items()}
    for given_as in (pd.DataFrame(columns), pl.DataFrame(columns), arrays, tuple(arrays.values()), ROWS[::-1]):
        assert events_of(ct.read_trace(given_as)) == ROWS


def test_synonyms_named_columns_and_empty_sources(read):
    expected = [[1, "tweet", "a", "a"], [2, "retweet", "b", "a"]]
    assert events_of(read("Timestamp,Type,actor,target\n1,Post,a,\n2,REPOST,b,a\n")) == expected
    assert events_of(read("w,x,y,z\n1,post,a,\n2,rt,b,a\n", columns=dict(zip(HEADER, "wxyz", strict=True)))) == expected


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("2024-03-14T12:00:00Z", {}),
        ("2024-03-14 13:00:00+01:00", {}),
        ("2024-03-14 12:00", {}),
        ("14/03/2024 21:00", {"time_zone": "Asia/Tokyo"}),
        ("3/14/24 12:00 PM", {}),
        ("Thu Mar 14 12:00:00 +0000 2024", {}),
        ("1710417600000", {"time_format": "ms"}),
    ],
)
def test_dates_become_unix_seconds(read, cell, options):
    assert read(f"time,kind,user,source\n{cell},tweet,a,a\n", **options).start == 1710417600


def test_the_time_unit_sets_the_rates():
    rows = [(datetime(2024, 1, 1, tzinfo=UTC) + timedelta(hours=12 * n), "tweet", "a", "a") for n in range(5)]
    assert ct.fit(ct.read_trace(rows, time_unit="day"), "paper").model.weights()["eta"].item() == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,tweet,a,a\nsoon,tweet,a,a", "line 3: 'soon' is not a time"),
        ("\n\n2,like,a,b", "line 4: 'like' is not a kind"),
        ("1,tweet,a,a\n2,,a,b", "line 3: an empty cell is not a kind"),
        ("nan,tweet,a,a", "line 2"),
        ("1,follow,a,", "line 2: a follow needs a source"),
        ("1,tweet,a,b", "line 2: the source of a tweet"),
        ("1,retweet,1.23457E+18,b", "line 2: a spreadsheet has rounded"),
        ("01/02/2024,tweet,a,a", "line 2: day and month could be swapped"),
        ("1,tweet,a,a,b", "line 2: 5 cells"),
        ("1,leave,a,a\n2,leave,a,a", "line 3: a user joins at most once"),
        ("", "no events"),
        ("1,follow,a,a\n" * 30 + "2,tweet,a,a", "most events are unusable"),
    ],
)
def test_bad_rows_are_refused_by_file_line_and_cause(read, rows, message):
    with pytest.raises(ct.CoevolveError, match=rf"log\.csv.*{message}"):
        read(f"time,kind,user,source\n{rows}\n")


def test_what_real_logs_contain_is_counted_or_refused(read):
    log = "time,kind,user,source\n1,retweet,a,a\n2,tweet,b,\n2,tweet,b,\n3,follow,a,b\n4,follow,a,b\n5,follow,c,c\n"
    log += "6,unfollow,b,a\n7,unfollow,a,b\n7,follow,a,b\n9,tweet,a,a\n"
    trace = read(log, start=2, end=8)
    once = (
        "self_retweets",
        "identical_rows",
        "follows_of_live_links",
        "self_follows",
        "unfollows_of_no_link",
        "after_end",
    )
    assert trace.counts == {**dict.fromkeys(once, 1), "cancelled": 2}
    assert (trace.history, len(trace), trace.event_counts()["tweet"]) == (1, 4, 2) and "follows of a link" in repr(
        trace
    )
    with pytest.raises(ct.CoevolveError, match=r"line \d: strict"):
        read(log, strict=True)


def test_both_ends_of_the_window_are_in_it():
    trace = ct.read_trace([(t, "tweet", "a", "a") for t in range(5)], start=1, end=3)
    assert (trace.history, trace.event_counts()["tweet"], trace.window(2, 2).event_counts()["tweet"]) == (1, 3, 1)


def test_filters_and_arrivals():
    rows = [(1, "tweet", "a", "a"), (2, "retweet", "b", "a"), (3, "retweet", "a", "c"), (4, "tweet", "b", "b")]
    for options in ({"most_active": 2}, {"only_users": ["a", "b"]}):
        trace = ct.read_trace(rows, [("c", "a"), ("b", "a")], **options)
        assert (trace.users, len(trace), trace.counts) == (["a", "b"], 3, {"filtered_events": 1, "filtered_links": 1})
    joins = [row for row in events_of(ct.read_trace(rows, arrivals=True)) if row[1] == "join"]
    assert [(row[0], row[2]) for row in joins] == [(1, "a"), (2, "b"), (3, "c")]


awkward = st.sampled_from(["=1+1", "'=x", "+a", "-5", "@b", " a ", "007", "1e5", "user", '"', "a,b\n"])
ids = st.one_of(awkward, st.text(st.characters(exclude_categories=("Cs", "Cc")), min_size=1, max_size=6))


@given(
    st.integers(0, 10**6),
    st.lists(ids, min_size=4, max_size=4, unique=True),
    st.sampled_from(["csv", "parquet"]),
    st.sampled_from([0.1, 7, 10**9 + 1]),
)
@settings(max_examples=40)
def test_write_then_read_is_the_identity(tmp_path_factory, seed, names, form, step):
    rows, edges = random_rows(seed, step=1)
    rows = [(int(time) * step + 1_700_000_000 * 10**9 * (step > 7), *rest) for time, *rest in rows]
    trace = ct.read_trace(
        rows, edges, {"user": [f"u{n}" for n in range(4)], "x": [0.1, 2, 3, 4]}, start=rows[3][0], time_unit=3
    )
    trace, folder = replace(trace, ids=pl.Series("user", names)), tmp_path_factory.mktemp("trace")
    ct.write_trace(trace, folder, format=form)
    back = ct.read_trace(folder)
    assert (events_of(back), back.users, back.span, back.unit) == (events_of(trace), names, trace.span, 3)
    assert back.edges.tolist() == trace.edges.tolist() and back.user_attributes.columns.equals(
        trace.user_attributes.columns
    )
    if form == "csv":
        with (folder / "users.csv").open(encoding="utf-8", newline="") as file:
            assert not any(row[0].startswith(("=", "+", "@")) for row in csv.reader(file))
    with pytest.raises(ct.CoevolveError, match="already"):
        ct.write_trace(trace, folder)


@given(st.sampled_from(sorted(VARIANTS)), st.integers(0, 10**6))
@settings(max_examples=300)
def test_damaged_files_give_our_own_error(tmp_path_factory, variant, seed):
    random, content = np.random.default_rng(seed), bytearray(VARIANTS[variant](HEADER, ROWS))
    for at in random.integers(len(content), size=random.integers(1, 5)):
        content[at] = random.integers(256)
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(content[: random.integers(2 * len(content))])
    with contextlib.suppress(ct.CoevolveError):
        assert len(ct.read_trace(path)) <= len(ROWS) + 2


def test_a_line_past_the_limit_is_refused(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"a" * (opening.MAX_LINE_BYTES + (8 << 20)), 1))
    with pytest.raises(ct.CoevolveError, match="limit"):
        ct.read_trace(tmp_path / "bomb.gz")


def test_exports(tmp_path):
    trace = ct.read_trace([(1, "follow", "<a>", "b"), (2, "unfollow", "b", "c"), (3, "tweet", "c", "c")], [("b", "c")])
    ct.write_graphml(trace, tmp_path / "graph.xml", 2)
    assert (
        set(networkx.read_graphml(tmp_path / "graph.xml").edges)
        == set(ct.to_networkx(trace, 2).edges)
        == {("<a>", "b"), ("b", "c")}
    )
    assert [ct.to_scipy(trace, time).sum() for time in (1, 2, None)] == [1, 2, 1]
    assert trace.to_pandas()["user"].tolist() == ["<a>", "b", "c"] and ct.to_temporal_data(trace)["msg"].argmax(
        1
    ).tolist() == [2, 3, 0]
    assert "<a>" not in trace._repr_html_()


def test_a_row_of_totals_is_not_a_user(tmp_path):
    (path := tmp_path / "table.csv").write_text("user,eta,beta,mu,alpha\na,1,0,0,0\nb,2,0,0,0\nTotal,3,0,0,0\n")
    for table in ("users", "params"):
        with pytest.raises(ct.CoevolveError, match="line 4: this row holds the totals"):
            content_of(table, path)
