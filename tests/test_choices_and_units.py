"""Choices as parameters, and units, wherever a value is read or written."""

import runpy
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cmore import NetworkPolicy, Problem, Study
from cmore.readers.exports import write_trials
from cmore.readers.logs import read_log

LAB = Problem.from_dict(
    {
        "params": {
            "ligand": {"choices": ["XPhos", "none", "-OMe"]},
            "nozzle": {"choices": [1, 2, 0.4], "unit": "mm"},
            "heat": {"low": 60, "high": 120, "step": 5, "unit": "°C"},
        },
        "context": {"gap": {"unit": "µm"}},
        "outcomes": {"yield": {"goal": "maximize"}, "impurity": {"max": 0.5, "unit": "%"}},
    }
)
HEADER = "gap,ligand,nozzle,heat,yield,impurity\n"


def rows_of(tmp_path, text, problem=LAB):
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    log = read_log(tmp_path / "log.csv", problem, rewards=True)
    return [[*c.values(), *p, *o] for c, p, _, o in log], log.notes


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ({"LIGAND": " xphos", "nozzle": 1, "heat": "80 °C"}, [0, 0, 80]),
        ({"ligand": "None", "nozzle": "0.40 mm", "heat": "80degC"}, [1, 2, 80]),
        (np.array([2.0, 1.0, 80.0]), [2, 1, 80]),
        (["-ome", 0.4, 80], [2, 2, 80]),
        ([1, "1", 80], [1, 0, 80]),
    ],
)
def test_a_choice_is_a_word_by_name_and_a_position_in_an_array(given, stored):
    assert LAB.params(given).tolist() == stored


@pytest.mark.parametrize(
    ("call", "given", "cause"),
    [
        ("params", {"ligand": "XPhoss", "nozzle": 1, "heat": 80}, "is 'XPhos' meant"),
        ("params", {"ligand": 1, "nozzle": 1, "heat": 80}, "one of 'XPhos', .* got 1"),
        ("params", {"ligand": "XPhos", "nozzle": 0, "heat": 80}, "one of 1, 2, 0.4"),
        ("params", {"ligand": "XPhos", "nozzle": "1 in", "heat": 80}, r"\(in mm\)"),
        ("params", {"nozzle": 1, "heat": 80}, "a choice for 'ligand'"),
        ("params", ["XPhos", 1, 80], "could be that choice, or the position of the choice 2"),
        ("params", np.array([3, 0, 80]), "position from 0 to 2"),
        ("held", {"heat": "176 °F"}, "in °C, got '176 °F'"),
        ("held", {"heat": 125}, "from 60 to 120"),
        ("held", {"heat": 82}, "such as 80 or 85"),
        ("held", ["heat"], "by their parameters' names"),
        ("shared", ["oven"], "got 'oven'"),
        ("context", {"gap": "3 mm"}, "in µm"),
        ("outcomes", {"impurity": "30 ppm"}, "in %"),
    ],
)
def test_a_wrong_word_or_unit_is_refused_with_its_cause(call, given, cause):
    with pytest.raises(ValueError, match=cause):
        getattr(LAB, call)(given)


@pytest.mark.parametrize(
    ("unit", "same", "other"),
    [
        ("mW", "3mw", "3 MW"),
        ("mL", "3 ml", "3 L"),
        ("µm", "3e0 um", "3 m"),
        ("1/min", "3 1/min", "3 1/s"),
        ("m²", "3 m^2", "3 m"),
        ("mol%", "3 %", "3 wt%"),
        ("eV", "3eV", "3 keV"),
    ],
)
def test_a_unit_is_known_in_its_usual_spellings(unit, same, other):
    problem = Problem.from_dict({"params": {"x": {"low": 0, "high": 9, "unit": unit}}})
    assert problem.params([same]) == 3 and problem.params(["3e-1"]) == 0.3
    with pytest.raises(ValueError, match="not converted"):
        problem.params([other])


def test_a_withdrawn_choice_is_read_but_never_held():
    ligand, *rest = LAB.parameters
    problem = replace(LAB, parameters=(ligand._replace(high=1.0), *rest))
    ran = problem.params({"ligand": "-OMe", "nozzle": 2, "heat": 80})
    assert problem.printed(ran) == {"ligand": "-OMe", "nozzle": "2", "heat": "80"}
    assert np.array_equal(problem.held({"ligand": "none"}), [1, np.nan, np.nan], equal_nan=True)
    with pytest.raises(ValueError, match="withdrawn"):
        problem.held({"ligand": "-OMe"})


def test_each_other_choice_of_a_fixed_parameter_is_a_context_of_its_own():
    ligand, *rest = LAB.parameters
    problem = replace(LAB, parameters=(ligand._replace(value=1.0), *rest), once_varied=("ligand",))
    encoded = problem.encode_contexts(np.full((3, 1), 7), [[i, 0, 80] for i in range(3)])
    assert encoded.tolist() == [[1, 0, 7], [0, 0, 7], [0, 1, 7]]
    assert problem.input_names == ("ligand", "ligand", "gap")


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "3,XPHOS,0.4,80,55.5,0.8\n",
        HEADER + "3 µm,XPhos,0.4 mm,80 °C,55.5,0.80%\n",
        HEADER + "um,,[mm],°C,g,%\n3,XPhos,0.4,80,>55.5,< 0.8 %\n",
        "gap (um);ligand;nozzle;heat [C];yield (g);impurity\n3;XPhos;0,4;80;55,5 g;<0,8\n",
    ],
)
def test_a_log_gives_words_units_percentages_and_bounds(tmp_path, text):
    rows, notes = rows_of(tmp_path, text)
    assert rows == [[3, 0, 2, 80, 55.5, 0.8]]
    assert any("bound" in note for note in notes) == ("<" in text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + "3,SPhos,1,80,5,0\n", "row 2, column 'ligand': expected one of"),
        (HEADER + "3,,1,80,5,0\n", "expected a choice, got an empty cell"),
        (HEADER + "3,XPhos,1,176 °F,5,0\n", "row 2, column 'heat': expected a value in °C"),
        (HEADER + "3%,XPhos,1,80,5,0\n", "expected a value in µm"),
        (HEADER + "3,XPhos,1,80,5 g,0\n", "gives it no unit"),
        (HEADER.replace("heat", "heat (K)") + "3,XPhos,1,80,5,0\n", "its heading says 'K'"),
        (HEADER + "mm,,,,,\n3,XPhos,1,80,5,0\n", "row 2 says 'mm'"),
    ],
)
def test_a_log_with_a_wrong_word_or_unit_is_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        rows_of(tmp_path, text)


def test_a_workbooks_percentage_is_read_as_it_is_shown_where_the_unit_is_percent(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(HEADER.strip().split(","))
    for form, impurity in (("0.00%", 0.008), ('0.0"%"', 0.8)):
        book.active.append([3, "XPhos", 1, 80, 55, impurity])
        book.active.cell(book.active.max_row, 6).number_format = form
    book.save(tmp_path / "log.xlsx")
    log = read_log(tmp_path / "log.xlsx", LAB, rewards=True)
    assert [row.outcomes[1] for row in log] == [0.8, 0.8]


def test_exports_speak_in_words(tmp_path):
    study = Study.create(tmp_path / "s.db", LAB, seed=0)
    table = pd.DataFrame({"gap": 3, "ligand": ["none", "-OMe"], "nozzle": [2, 1], "heat": 80})
    study.add(table.assign(**{"yield": [11.25, 47.75], "impurity": 0.125}))
    for name in ("t.csv", "t.xlsx"):
        write_trials(tmp_path / name, study.trials(), LAB)
        assert [
            row.params[:2].tolist() for row in read_log(tmp_path / name, LAB, rewards=True)
        ] == [
            [1, 1],
            [2, 0],
        ]
        assert study.add(tmp_path / name) == 0
    assert pd.read_excel(tmp_path / "t.xlsx").ligand.tolist() == ["none", "-OMe"]
    study.export_policy(tmp_path / "policy.py")
    predict = runpy.run_path(str(tmp_path / "policy.py"))["predict"]
    assert predict({"gap": "3 um"}) == study.forecast({"gap": 3}).named


def test_an_npz_policy_holds_the_words_of_its_positions(tmp_path):
    params = {"x": {"low": 0, "high": 1}, "tool": {"choices": ["saw", "drill"], "start": "drill"}}
    study = Study.create(tmp_path / "s.db", Problem.from_dict({"params": params}), seed=0)
    study.export_policy(tmp_path / "policy.npz")
    position = NetworkPolicy.load(tmp_path / "policy.npz").predict([])[1]
    with np.load(tmp_path / "policy.npz") as file:
        assert position == 1 and file["choices"].tolist() == [["", ""], ["saw", "drill"]]
