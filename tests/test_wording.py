"""A message keeps its settings as fields: Python spells them as arguments, and the command as keys."""

import ast
import copy
import pickle
import re

import pytest
from command import coevolve
from helpers import ROOT

import coevolve_torch as ct
from coevolve_torch.support.messages import Message, Setting, for_command, joined

SELF_FOLLOW = "time,kind,user,source\n1,follow,a,a\n2,tweet,a,a\n"
HEADER = "time,kind,user,source\n"


def refusal(path, text, **options):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding="utf-8")
    with pytest.raises(ct.CoevolveError) as caught:
        ct.read_trace(path, **options)
    return caught.value


def test_one_fault_is_worded_for_each_caller(tmp_path):
    path = tmp_path / "data.events.csv"
    error = refusal(path, SELF_FOLLOW, strict=True)
    assert re.search(r"data\.events\.csv.* set strict=False", str(error))
    assert error.settings == (Setting("data.strict", False),)
    status, _ = coevolve("convert", f"data.events={path}", "data.strict=true", f"out={tmp_path / 'a'}")
    assert "set data.strict=false" in status


@pytest.mark.parametrize(
    ("setting", "key", "argument"),
    [
        (Setting("data.columns", {"user": "NAME"}), "data.columns.user=NAME", 'columns={"user": "NAME"}'),
        (
            Setting("data.columns", {"time": 3, "user": "who"}),
            "data.columns.time=3 data.columns.user=who",
            'columns={"time": 3, "user": "who"}',
        ),
        (Setting("data.kinds", {"like": "retweet"}), "data.kinds.like=retweet", 'kinds={"like": "retweet"}'),
        (Setting("data.time_format", "excel"), "data.time_format=excel", 'time_format="excel"'),
        (Setting("data.strict", False), "data.strict=false", "strict=False"),
        (Setting("data.start", 0), "data.start=0", "start=0"),
        (Setting("data.gaps", [[1, 2]]), "'data.gaps=[[1,2]]'", "gaps=[[1,2]]"),
        (Setting("data.edges"), "data.edges", "`edges`"),
        (Setting("memory", "4GB"), "memory=4GB", 'memory="4GB"'),
        (Setting("model.path", "a", in_python="load_model"), "model.path=a", "load_model"),
    ],
)
def test_a_setting_has_two_spellings(setting, key, argument):
    message = Message("Set ", setting, ".")
    assert message == f"Set {argument}."
    assert for_command(message) == f"Set {key}."


def test_plain_text_is_never_rewritten():
    text = "runs/data.edges/a.csv: set data.strict=false"
    assert Message(text) == for_command(text) == for_command(Message(text)) == str(ct.CoevolveError(text)) == text
    assert ct.CoevolveError(text).settings == ()


def test_settings_last_through_nesting_and_joining():
    start = Setting("data.start")
    end = Setting("data.end")
    error = ct.CoevolveError("Set ", joined(" and ", [Message(start), end]), ".")
    assert error.settings == (start, end)
    assert for_command(str(error)) == "Set data.start and data.end."
    assert joined(", ", []) == ""


@pytest.mark.parametrize("copied", [lambda value: pickle.loads(pickle.dumps(value)), copy.deepcopy])
def test_settings_last_through_pickling(tmp_path, copied):
    error = refusal(tmp_path / "a.csv", "colour,shape\nred,round\n")
    assert error.settings
    again = copied(error)
    assert type(again) is ct.CoevolveError
    assert again.settings == error.settings
    for message in (str(again), copied(error.message)):
        assert message == str(error)
        assert for_command(message) == for_command(str(error)) != message


@pytest.mark.parametrize("name", ["data.edges", "data.strict=true.csv", "my data.edges (device=cpu)", "data.edges/a"])
@pytest.mark.parametrize("text", ["", SELF_FOLLOW])
def test_a_file_keeps_its_name(tmp_path, monkeypatch, name, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    with pytest.raises(ct.CoevolveError) as caught:
        ct.read_trace(name, strict=True)
    assert str(caught.value).startswith(name)
    assert for_command(str(caught.value)).startswith(name)


def test_a_missing_file_keeps_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ct.CoevolveError, match=r"^data\.edges does not exist"):
        ct.read_trace("data.edges")


@pytest.mark.parametrize("cell", ["see data.edges now", "set data.strict=true", "data.columns.user=x", "{} {0}"])
def test_a_cell_and_a_column_keep_their_text(tmp_path, cell):
    path = tmp_path / "a.csv"
    errors = [
        refusal(path, f"{HEADER}{cell},tweet,a,\n"),
        refusal(path, f"{HEADER}1,{cell},a,\n"),
        refusal(path, f"time,kind,user,{cell}\n1,tweet,a,\n", columns={"user": "9"}),
    ]
    for error in errors:
        assert repr(cell) in str(error)
        assert repr(cell) in for_command(str(error))
    path.write_text(f"{HEADER}1,tweet,a,\n2,{cell},a,\n3,tweet,a,\n")
    assert repr(cell) in str(ct.read_trace(path))


@pytest.mark.parametrize(
    ("text", "options", "argument", "key"),
    [
        (f"{HEADER}01/02/2024,tweet,a,\n", {}, 'time_format="dayfirst" or', "data.time_format=dayfirst or"),
        (f'{HEADER}"1,234",tweet,a,\n', {}, 'decimal="comma" or point', "data.decimal=comma or point"),
        (f"{HEADER}1,like,a,b\n", {}, 'kinds={"WORD": "retweet"}', "data.kinds.WORD=retweet"),
        (SELF_FOLLOW, {"kinds": {"like": "love"}}, 'kinds["like"] (if not', "data.kinds.like (if not"),
        (SELF_FOLLOW, {"columns": {"user": "9"}}, 'columns["user"] is', "data.columns.user is"),
        (SELF_FOLLOW, {"format": "tabel"}, "`format` cannot be", "data.format cannot be"),
        (SELF_FOLLOW, {"start": "soon"}, "or set `time_format`.", "or set data.time_format."),
        (HEADER, {}, "set `start` and `end`.", "set data.start and data.end."),
        (
            "time,user\n1,a\n",
            {},
            'columns={"time": 1, "user": 2, "source": N}',
            "data.columns.time=1 data.columns.user=2 data.columns.source=N",
        ),
    ],
)
def test_a_refusal_of_reading_has_both_spellings(tmp_path, text, options, argument, key):
    message = str(refusal(tmp_path / "a.csv", text, **options))
    assert argument in message
    assert key in for_command(message)


# A key, such as data.strict, but not a file, such as model.safetensors, nor a call, such as model.plan(trace).
FILE_OR_CALL = r"(safetensors|pkl|json|csv|parquet|yaml)\b|\w+\("
KEY = re.compile(rf"(?<![\w./-])(data|model|solver|simulation)\.(?!{FILE_OR_CALL})([a-z_]|$)")


def is_module(text):
    return text in {f"simulation.{path.stem}" for path in (ROOT / "coevolve_torch/simulation").iterdir()}


def keys_in_plain_text(source):
    """The line and text of each string that names a key, other than a Setting's key or a docstring."""
    nodes = list(ast.walk(ast.parse(source)))
    excused = set()
    for node in nodes:
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            excused.add(node.value)
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Setting":
            keys = node.args[:1] + [keyword.value for keyword in node.keywords if keyword.arg == "key"]
            excused.update(part for key in keys for part in ast.walk(key))
    # A text that ends in "model." starts a key only where a value is put in after it.
    before_values = {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values[:-1]}
    found = []
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in excused:
            text = node.value if node in before_values else node.value + " "
            if KEY.search(text) and not is_module(node.value):
                found.append((node.lineno, node.value))
    return found


@pytest.mark.parametrize(
    ("source", "names_a_key"),
    [
        ('fail("Set data.strict=false.")', True),
        ('fail(f"{path}: name it in model.path")', True),
        ('fail(f"Lower solver.{name}")', True),
        ('Setting("data.end", in_python="simulation.end")', True),
        ('fail("Set ", Setting("data.strict", False), Setting(f"model.{name}"))', False),
        ('fail("Make one with model.plan(trace).", "simulation.simulate")', False),
        ('def read():\n    """As data.strict says."""', False),
        ('fail("Fit the model. Save model.safetensors, and check the data.")', False),
    ],
)
def test_the_search_for_keys_finds_them(source, names_a_key):
    assert bool(keys_in_plain_text(source)) == names_a_key


def test_outside_the_command_a_key_is_named_only_by_a_setting():
    package = ROOT / "coevolve_torch"
    paths = [path for path in package.rglob("*.py") if package / "cli" not in path.parents]
    assert len(paths) > 100
    found = [
        f"{path.relative_to(package)}:{line}: {text[:80]!r}"
        for path in sorted(paths)
        for line, text in keys_in_plain_text(path.read_text(encoding="utf-8"))
    ]
    assert not found, "\n".join(found)
