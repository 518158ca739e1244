"""A column of vectors in the users table is a block of features, however it was saved."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from command import run
from helpers import random_rows

import coevolve_torch as ct
from coevolve_torch.models.additive import features
from coevolve_torch.models.multiplicative import encoding
from coevolve_torch.questions.influence.groupings import columns_to_group_by
from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.statistics import block_of, parse_statistic

ROWS, EDGES = random_rows(1, users=8, events=300, churn=False)
IDS = [f"u{n}" for n in range(8)]
MATRIX = np.random.default_rng(0).integers(-99, 99, (8, 30)) / 64  # exact in any float, and long enough to wrap
EVERY_PAIR = Queries(*(torch.tensor(end.ravel()).int() for end in np.indices((8, 8))), *[torch.zeros(64).double()] * 2)


def read(users):
    return ct.read_trace(ROWS, EDGES, users)


def column(cells):
    return {"user": IDS[: len(cells)], "e": cells}


def cells_of(trace):
    return trace.user_attributes.columns["e"].to_list()


def saved(path, write):
    write(path)
    return path


def json_lines(path, cells):
    records = [{"user": user, "e": cell, "tags": ["a"]} for user, cell in zip(IDS, cells, strict=False)]
    path.write_text("\n".join(map(json.dumps, records)))
    return path


def csv_of(path, cells):
    return saved(path, lambda path: pd.DataFrame(column(cells)).to_csv(path, index=False))


FORMS = {
    "matrix": lambda path: column(MATRIX),
    "tensor": lambda path: column(torch.tensor(MATRIX, dtype=torch.bfloat16, requires_grad=True)),
    "lists": lambda path: column(MATRIX.tolist()),
    "tensors": lambda path: column(list(torch.tensor(MATRIX))),
    "polars array": lambda path: pl.DataFrame(column(MATRIX.astype(np.float32))),
    "polars list": lambda path: pl.DataFrame(column(MATRIX.tolist())),
    "pandas lists": lambda path: pd.DataFrame(column(MATRIX.tolist())),
    "pandas arrays": lambda path: pd.DataFrame(column(list(MATRIX))),
    "parquet": lambda path: saved(path, pl.DataFrame(column(MATRIX.tolist())).write_parquet),
    "json lines": lambda path: json_lines(path, MATRIX.tolist()),
    "json columns": lambda path: saved(path, pd.DataFrame(column(MATRIX.tolist())).to_json),
    "csv of lists": lambda path: csv_of(path, MATRIX.tolist()),
    "csv of arrays": lambda path: csv_of(path, list(MATRIX)),
    "csv of scalars": lambda path: csv_of(path, [str(list(row)) for row in MATRIX]),
    "csv of reprs": lambda path: csv_of(path, [repr(row) for row in MATRIX.astype(np.float32)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_block(form, tmp_path):
    trace = read(FORMS[form](tmp_path / "users"))
    assert trace.user_attributes.columns.schema == {"e": pl.Array(pl.Float64, 30)}
    assert cells_of(trace) == MATRIX.tolist()


def test_several_files_of_several_forms(tmp_path):
    first = csv_of(tmp_path / "a.csv", MATRIX[:4].tolist())
    second = saved(tmp_path / "b.parquet", pl.DataFrame(column(MATRIX))[4:].write_parquet)
    assert cells_of(read([first, second])) == MATRIX.tolist()


@pytest.mark.parametrize(
    ("odd", "cause"),
    [([0.5], "e is a vector of length 1, where other rows have 2"), ([0.5, "x"], "no number"), (7, "e is '7', where")],
)
def test_an_odd_cell_is_refused_by_its_row(odd, cause, tmp_path):
    cells = [[0.1, 0.2], [0.3, 0.4], odd, [0.5, 0.6]]
    forms = [("row 3", column(cells)), ("row 3", pd.DataFrame(column(cells)))]
    forms += [("line 4", csv_of(tmp_path / "a.csv", cells)), ("record 3", json_lines(tmp_path / "a.jsonl", cells))]
    for place, users in forms:
        with pytest.raises(ct.CoevolveError, match=f"{place}: .*{cause}"):
            read(users)


def test_a_shortened_vector_is_refused(tmp_path):
    with pytest.raises(ct.CoevolveError, match="line 2: e was shortened"):
        read(csv_of(tmp_path / "a.csv", list(np.random.default_rng(0).random((3, 1001)))))


@pytest.mark.parametrize(
    "cells",
    [
        ["[deleted]", "[bot]", "[1]"],
        ["[1]", "[2]", "[3]"],
        ["[18, 25]", "[26, 40]"] * 3,
        ["[0.0, 0.5]", "[0.5, 1.0]"] * 3,
        ["[0.0, 0.5)", "[0.5, 1.0)"],
        ["[1, 2]", "[3]", "[]", "[4, 5]"],
        ["[1.5 stars]", "[2.5 stars]"],
        ["[0.1, 0.2]", "a bio", "another"],
    ],
)
def test_text_that_looks_bracketed_stays_text(cells):
    assert cells_of(read(column(cells))) == cells


def test_other_lists_are_left_out():
    users = pl.DataFrame({"user": IDS[:3], "tags": [["a"], ["b", "c"], []], "friends": [[1], [1, 2], [1, 2, 3]]})
    trace = read(users)
    assert trace.user_attributes is None and "friends is left out" in " ".join(trace.notes)


@pytest.mark.parametrize("way", ["csv", "parquet", "partitions"])
def test_it_survives_storing(way, tmp_path):
    cells = [[1 / 3, 1e-300], None, [-2.0, 5.0], [0.0, np.nan]]
    trace = read(pd.DataFrame(column(cells) | {"band": [[0.0, 1.0]] * 4}))
    ct.write_trace(trace, tmp_path / "stored", format="csv" if way == "partitions" else way)
    folder = tmp_path / "stored"
    if way == "partitions":
        run("convert", f"data.events={folder}", "partitions=2", out=tmp_path / "parts")
        folder = tmp_path / "parts"
    back = ct.read_trace(folder).user_attributes.columns
    assert back[:4].equals(trace.user_attributes.columns) and back["e"].null_count() == 5
    assert back.schema == dict.fromkeys(["e", "band"], pl.Array(pl.Float64, 2))


def test_what_took_vectors_for_text_still_does(tmp_path):
    trace = read(column(MATRIX[[0, 1, 2, 0, 1, 2, 0, 3], :3]))
    texts = pl.DataFrame({"e": [str(cell) for cell in cells_of(trace)]})
    earlier = replace(trace, user_attributes=replace(trace.user_attributes, columns=texts))
    ct.write_trace(earlier, tmp_path / "stored")
    assert cells_of(ct.read_trace(tmp_path / "stored")) == cells_of(earlier)

    levels = features.choose_encoding(["e"], earlier)
    assert torch.equal(*(features.feature_values(levels, "user", each) for each in (earlier, trace)))
    (wanted,) = encoding.choose_encoding(["e"], earlier)
    inputs = [torch.stack(encoding.encoded(wanted, History(each), EVERY_PAIR)) for each in (earlier, trace)]
    assert torch.equal(*inputs)


def test_a_block_fits_as_its_components_do(tmp_path):
    positive = np.abs(MATRIX[:, :2])
    block, apart = read(column(positive)), read({"user": IDS, "e[0]": positive[:, 0], "e[1]": positive[:, 1]})
    options = {"retweet_decay": 1.0, "follow_decay": 1.0}
    model = ct.fit(block, "paper", features=["e"], **options).model
    expected = ct.fit(apart, "paper", features=True, **options).model
    assert model.log_likelihood(block).item() == pytest.approx(expected.log_likelihood(apart).item())
    model.save(tmp_path / "model.safetensors")
    assert ct.load_model(tmp_path / "model.safetensors").log_likelihood(block) == model.log_likelihood(block)
    assert ct.effects(block, "retweet", ["source(e)"]).table.equals(
        ct.effects(apart, "retweet", ["source(e[0])", "source(e[1])"]).table
    )
    with pytest.raises(ct.CoevolveError, match="vectors of length 2, but it holds vectors of length 30"):
        model.log_likelihood(read(column(MATRIX)))
    with pytest.raises(ct.CoevolveError, match=r"row 8 \(user 'u7'\): e is not a vector"):
        model.log_likelihood(read(column([*positive[:7], None])))


def test_statistics_of_a_block():
    vectors = MATRIX[[0, 1, 2, 3, 4, 5, 0, 0], :3].copy()
    trace = read(column([*vectors[:7], None]))
    vectors[7] = np.nan
    texts = ["user(e)", "source(e[2])", "same(e)", "difference(e)"]
    statistics = [statistic for text in texts for statistic in parse_statistic(text, trace)]
    hers, theirs = vectors[EVERY_PAIR.user], vectors[EVERY_PAIR.source]
    expected = np.column_stack([hers, theirs[:, 2], (hers == theirs).all(1), np.linalg.norm(hers - theirs, axis=1)])
    assert block_of(statistics, History(trace), EVERY_PAIR).numpy() == pytest.approx(np.nan_to_num(expected))
    assert [statistic.name for statistic in statistics[2:4]] == ["user(e[2])", "source(e[2])"]
    with pytest.raises(ct.CoevolveError, match="no component 3"):
        parse_statistic("user(e[3])", trace)


def test_the_neural_model_takes_all_components():
    trace = read(column([*MATRIX[:7], None]))
    (wanted,) = json.loads(json.dumps(encoding.choose_encoding(["e"], trace)))
    inputs = torch.stack([part.double() for part in encoding.encoded(wanted, History(trace), EVERY_PAIR)], 1)
    standard = (MATRIX[:7] - MATRIX[:7].mean(0)) / MATRIX[:7].std(0)
    assert inputs.isfinite().all() and inputs[1, 5:].numpy() == pytest.approx(standard[:2].ravel())
    assert inputs[1, 3] == pytest.approx(torch.cosine_similarity(*torch.tensor(MATRIX[:2]), dim=0))


def test_influence_does_not_group_by_a_block():
    trace = read(column(MATRIX) | {"team": [*"abababab"]})
    assert columns_to_group_by(trace, None) == ["team"]
    with pytest.raises(ct.CoevolveError, match="holds vectors"):
        columns_to_group_by(trace, "e")
