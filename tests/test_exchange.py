"""Trials out of one study and into another."""

import csv
import io
import json
import zipfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cmore
from cmore.readers.exports import write_download, write_trials
from cmore.study.importing.add import read_for

TABLES = {
    "goal": "minimize",
    "params": {
        "pressure": {"low": 0.01, "high": 100, "log": True},
        "passes": {"low": 1, "high": 8, "integer": True},
        "gap": {"value": 0.4},
    },
    "context": {"temperature": {}, "material": {"choices": ["=grün", "NA", 0.5, True]}},
    "outcomes": {"width": {}, "height": {}},
}


def new(name, **context):
    problem = cmore.Problem.from_dict(TABLES | {"context": TABLES["context"] | context})
    return cmore.Study.create(name, problem, method="cmore", seed=0)


def filled(study, frames=()):
    """The study with four completed trials, a failed one and a pending one."""
    rng = np.random.default_rng(0)
    for i, material in enumerate(["=grün", "NA", 0.5, True, None, "NA"]):
        context = {"temperature": rng.normal() if i else None, "material": material}
        trial = study.ask(context | ({"eye": frames[i % len(frames)]} if frames else {}))
        if i < 5:
            study.tell(trial, rng.random() if i != 3 else np.nan, {"width": rng.random()})
    return study


def times(study):
    return [(trial.asked_at, trial.told_at) for trial in study.trials()]


def assert_same(got, expected):
    told = [trial for trial in expected.trials() if trial.status != "pending"]
    for a, b in zip(got.trials(), told, strict=True):
        for field in ("status", "reward", "params", "context", "outcomes"):
            np.testing.assert_equal(getattr(a, field), getattr(b, field))


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.xlsx"])
@pytest.mark.parametrize("camera", [False, True])
def test_an_export_imports_back_exactly(cli, name, camera):
    frame = np.random.default_rng(0).integers(0, 256, (6, 8, 3)).astype(np.uint8)
    eye = {"eye": {"shape": [6, 8, 3]}} if camera else {}
    first = filled(new("a.db", **eye), [frame, frame / 7] if camera else ())
    second = new("b.db", **eye)
    cli("export", "a.db", "--trials", name)
    result = cli("import", "b.db", name)
    assert "1 row(s) failed" in result.err and "1 row(s) are pending" in result.err
    assert_same(second, first)
    assert times(second) == times(first)[:5]
    cli("export", "b.db", "--trials", f"b{name}")
    for study, table in [("a.db", name), ("b.db", name), ("a.db", f"b{name}")]:
        result = cli("import", study, table)
        assert json.loads(result.out) == {"imported": 0, "already_present": 5}
        assert "warning" not in result.err
    assert sorted(file.suffix for file in Path().glob("t_frames/*")) == [".npy", ".png"] * camera


def test_an_export_is_in_the_users_words_and_sign(cli):
    def now():
        return datetime.now(UTC).isoformat(timespec="milliseconds")

    before = now()
    trial = new("a.db").ask({"temperature": 21.5, "material": "=grün"})
    cmore.Study("a.db").tell(trial, 0.1 + 0.2, [0.3, None], {"pressure": 2.25, "passes": 4})
    expected = {"trial": 1, "status": "completed", "reward": 0.30000000000000004, "pressure": 2.25}
    expected |= {"passes": 4, "gap": 0.4, "temperature": 21.5, "material": "=grün", "width": 0.3}
    (row,) = csv.DictReader(io.StringIO(cli("export", "a.db", "--trials", "-").out))
    told = next(cmore.Study("a.db").trials())
    expected |= {"asked_at": told.asked_at, "told_at": told.told_at}
    assert before <= row["asked_at"] <= row["told_at"] <= now()
    assert row.pop("source") == ""
    assert row == {k: str(v) for k, v in expected.items()} | {
        "material": "'=grün",
        "height": "",
        "note": "",
    }
    cli("export", "a.db", "--trials", "t.xlsx")
    sheet = openpyxl.load_workbook("t.xlsx", data_only=True).active
    assert dict(zip(*sheet.values, strict=True)) == expected | {
        "height": None,
        "source": None,
        "note": None,
    }
    cli("export", "a.db", "--trials", "t.xls", "--policy", "p.py", code=2)
    assert {path.name for path in Path().iterdir() if "a.db" not in path.name} == {"t.xlsx"}


@pytest.mark.parametrize("shape", [(6, 8), (96, 128, 3)])
def test_a_plain_camera_study_imports_back_with_its_outcomes(cli, shape):
    first, second = (cmore.Study.create(name, cmore.CMORE([0], 1, shape)) for name in "ab")
    frame = np.random.default_rng(0).integers(0, 256, shape).astype(np.uint8)
    first.add([(frame, [0.1], 2.0, [1, np.nan]), (None, [0.2], np.nan), (frame[::-1], [3], 1.0)])
    cli("export", "a", "--trials", "t.csv")
    cli("import", "b", "t.csv")
    assert_same(second, first)


def test_a_plain_study_takes_its_contexts_names_from_an_export(cli):
    first = cmore.Study.create("a", cmore.CMORE([0], 1, 2), context_names=["load", "time"])
    second = cmore.Study.create("b", cmore.CMORE([0], 1, 2))
    first.add([([1, 2], [3], 4)])
    cli("export", "a", "--trials", "t.csv")
    cli("import", "b", "t.csv")
    assert second.problem.context_names == ("load", "time")
    assert_same(second, first)


def test_a_dataframe_is_added_by_its_labels(cli):
    first, second = filled(new("a.db")), new("b.db")
    rows = [
        {"reward": t.reward, "width": t.outcomes[0], "height": None, **t.named_context, **t.named}
        for t in list(first.trials())[:5]
    ]
    with pytest.warns(UserWarning, match="1 row.* failed"):
        assert second.add(pd.DataFrame(rows).set_index("temperature")) == 5
    assert_same(second, first)


def local(name, tables):
    return cmore.Study.create(name, cmore.Problem.from_dict(tables), method="local", seed=0)


def test_an_export_reads_back_after_a_parameter_became_an_integer(cli):
    whole = {"params": {"n": {"low": 1, "high": 8, "integer": True}}}
    first, second = local("a.db", {"params": {"n": {"low": 1, "high": 8}}}), local("b.db", whole)
    first.tell(first.ask([]), 1.0, params=[2.5])
    first.configure(second.problem)
    cli("export", "a.db", "--trials", "t.csv")
    counts = [json.loads(cli("import", name, "t.csv").out)["imported"] for name in ("a.db", "b.db")]
    assert counts == [0, 1] and next(second.trials()).params == 2.5


def test_an_export_with_no_result_yet_reads_back(cli):
    study = new("a.db")
    for _ in range(2):
        cli("export", "a.db", "--trials", "t.csv")
        assert json.loads(cli("import", "a.db", "t.csv").out)["imported"] == 0
        study.ask({"temperature": 1, "material": "NA"})


def test_exports_keep_equal_rollouts_of_two_machines_and_a_logs_own_dates(cli):
    tables = {"params": {"gear": {"low": 1, "high": 3, "integer": True}}}
    first, second = local("a.db", tables), local("b.db", tables)
    for study in (first, second):
        study.tell(study.ask([]), 1, params=[2])
    log = pd.DataFrame({"when": ["2026-03-02 10:15"], "gear": 2, "reward": 1})
    first.add(log)
    cli("export", "a.db", "--trials", "t.csv")
    assert pd.read_csv("t.csv").source[1] == '{"when": "2026-03-02 10:15"}'
    assert json.loads(cli("import", "b.db", "t.csv").out)["imported"] == 2
    assert second.add(log) == 0 and second.add(pd.read_csv("t.csv")) == 0
    assert first.add(pd.read_csv("t.csv").drop(columns="source")) == 0


def test_an_export_shows_the_cost_and_needs_no_reward(cli):
    tables = {"params": {"x": {"low": 0, "high": 1}}, "context": {"wanted": {}}}
    tables["outcomes"] = {
        "depth": {"target": "wanted", "tolerance": 0.5},
        "width": {"target": 6, "tolerance": 1},
    }
    first, second = local("a.db", tables), local("b.db", tables)
    for outcomes in ([3.5, 13], [3, None], [None, None]):
        first.tell(first.ask([3]), outcomes=outcomes)
    first.add([(None, [0.5], np.nan)])
    cli("export", "a.db", "--trials", "t.csv")
    table = pd.read_csv("t.csv")
    assert "reward" not in table
    np.testing.assert_allclose(table.cost, [np.sqrt((1 + 49) / 2), np.nan, np.nan, np.nan])
    cli("import", "b.db", "t.csv")
    assert_same(second, first)
    assert json.loads(cli("import", "a.db", "t.csv").out)["imported"] == 0


@pytest.mark.parametrize("camera", [False, True])
def test_a_download_is_one_file_that_reads_back(cli, camera):
    frame = np.random.default_rng(0).integers(0, 256, (6, 8, 3)).astype(np.uint8)
    eye = {"eye": {"shape": [6, 8, 3]}} if camera else {}
    first, second = filled(new("a.db", **eye), [frame] * camera), new("b.db", **eye)
    file = io.BytesIO()
    name = write_download(file, first.trials(), first.problem)
    Path(name).write_bytes(file.getvalue())
    if camera:
        zipfile.ZipFile("trials.zip").extractall()
    cli("import", "b.db", "trials.csv")
    assert_same(second, first)


WORDS = """cost source told_at asked_at state id date time Total -5 +5 @a 'q #n a;b a|b "q" 1 0.5
- ? x x(mm) params_x outcome0 failed 85% n.a. ß 温度 1.234 2026-03-02"""
AWKWARD = st.sampled_from(WORDS.split())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(derandomize=True, database=None, deadline=None, max_examples=15)
@given(
    st.lists(AWKWARD, min_size=4, max_size=4, unique=True),
    st.lists(AWKWARD | st.sampled_from(["a,b", "1,5", "=A1"]), min_size=2, max_size=3, unique=True),
    st.lists(st.floats(-1e100, 1e100) | st.just(1.234), min_size=4, max_size=4),
    st.sampled_from(["t.csv", "t.tsv", "t.xlsx"]),
)
def test_any_export_reads_back(tmp_path_factory, names, choices, values, name):
    folder, (param, sensor, choice, outcome) = tmp_path_factory.mktemp("export"), names
    tables = {"params": {param: {"low": 0, "high": 1}}, "outcomes": {outcome: {}}}
    tables["context"] = {sensor: {}, choice: {"choices": choices}}
    first, second = local(folder / "a.db", tables), local(folder / "b.db", tables)
    first.add(([values[0], each], values[1:2], values[2], values[3:]) for each in [*choices, None])
    write_trials(folder / name, first.trials(), first.problem)
    added = [study.add(read_for(study.path, folder / name)) for study in (first, second)]
    assert added == [0, len(choices) + 1]
    assert_same(second, first)
