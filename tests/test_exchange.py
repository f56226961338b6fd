"""Trials out of one study and into another."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cmore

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
    assert json.loads(cli("import", "a.db", name).out) == {"imported": 0, "already_present": 5}
    assert sorted(file.suffix for file in Path().glob("t_frames/*")) == [".npy", ".png"] * camera


def test_an_export_is_in_the_users_words_and_sign(cli):
    trial = new("a.db").ask({"temperature": 21.5, "material": "=grün"})
    cmore.Study("a.db").tell(trial, 0.1 + 0.2, [0.3, None], {"pressure": 2.25, "passes": 4})
    expected = {"trial": 1, "status": "completed", "reward": 0.30000000000000004, "pressure": 2.25}
    expected |= {"passes": 4, "gap": 0.4, "temperature": 21.5, "material": "=grün", "width": 0.3}
    (row,) = csv.DictReader(io.StringIO(cli("export", "a.db", "--trials", "-").out))
    assert row == {k: str(v) for k, v in expected.items()} | {"material": "'=grün", "height": ""}
    cli("export", "a.db", "--trials", "t.xlsx")
    sheet = openpyxl.load_workbook("t.xlsx", data_only=True).active
    assert dict(zip(*sheet.values, strict=True)) == expected | {"height": None}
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


def test_a_dataframe_is_added_by_its_labels(cli):
    first, second = filled(new("a.db")), new("b.db")
    rows = [
        {"reward": t.reward, "width": t.outcomes[0], "height": None, **t.named_context, **t.named}
        for t in list(first.trials())[:5]
    ]
    with pytest.warns(UserWarning, match="1 row.* failed"):
        assert second.add(pd.DataFrame(rows).set_index("temperature")) == 5
    assert_same(second, first)
