import io
import re
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from PIL import Image

from cmore import Problem
from cmore.readers import sources
from cmore.readers.logs import read_log

PROBLEM = Problem.plain(2, 2, ("größe", "kd"))
CLEAN = "c0,c1,größe,kd,reward\n0.5,-2,1.25,3,-0.42\n1234.5,0,2,4e-3,nan\n"
EXPECTED = [[0.5, -2, 1.25, 3, -0.42], [1234.5, 0, 2, 4e-3, np.nan]]
WITH_STATUS = CLEAN.replace("\n", ",{}\n").replace("{}", "status", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, problem=PROBLEM, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [
            np.hstack([c.ravel(), p, r])
            for c, p, r, _ in read_log(path, problem, rewards=True, **options)
        ]

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        GERMAN,
        GERMAN.replace("1234", "1.234"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-", "−"),
        CLEAN.upper(),
        CLEAN.replace("\n", "\r\n\r\n,,,,\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("c0,c1", "speed,mass"),
        CLEAN.replace("c0,c1", "context_1,context_2"),
        CLEAN.replace("nan", "failed"),
        CLEAN.replace("nan", ""),
        "# " + CLEAN,
        CLEAN.replace("\n", "\ng,°C,1/s,N/m2,-\n", 1),
        CLEAN + "Total,-2,3.25,3.004,-0.42\nMean:,-1,1.6,1.5,-0.42\n",
        "".join(f"max,{line}" for line in CLEAN.splitlines(True)),
        CLEAN.replace("1.25", "１．２５"),
        "# " + CLEAN.replace(",", " "),
        "# " + CLEAN.replace(",", " ").replace(" ", ",", 4),
        "# " + CLEAN.replace(",", " ", 4) + "# the end\n",
        CLEAN.replace(",", "   ").replace("kd", "kd [N/m]"),
        CLEAN.replace("größe,kd", "größe (°C),kd[N/m]"),
        CLEAN.replace(",0,", ",False,"),
        CLEAN + CLEAN.partition("\n")[0],
        WITH_STATUS.format("COMPLETE", "Aborted").replace("nan", "0") + "1,,1,1,0,RUNNING",
        WITH_STATUS.format("", "TrialState.FAIL").replace("nan", "7").replace("status", "state"),
        'Rig 3; "Monday, second shift\n\n' + GERMAN,
        'reward,kd,note,größe,c1,c0\n-0.42,3,"a, b",1.25,-2,0.5\nNaN,0.004,,2,0,1234.5',
    ],
)
def test_every_form_reads_as_the_clean_file(read, content):
    np.testing.assert_array_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.25", "fast"), "row 2, column 'größe': expected a number.*'fast'"),
        (CLEAN.replace("1.25", "inf"), "row 2, column 'größe': expected a finite"),
        (CLEAN.replace("1.25", "1_0"), "row 2, column 'größe'"),
        (CLEAN.replace("1.25", ""), "row 2, column 'größe'.*an empty cell"),
        (CLEAN.replace("nan", "").replace("-0.42", ""), "no reward in any"),
        (WITH_STATUS.format("COMPLETE", "maybe"), "row 3, column 'status'.*'maybe'"),
        (WITH_STATUS.format("ok", "ok").replace("nan", ""), "row 3.*empty, yet the row is ok"),
        (CLEAN.partition("\n")[2], "a row of values: put a row of names"),
        (WITH_STATUS.format('"ok', "ok").replace("status", "note"), "row 2.*quotation mark"),
        (CLEAN.replace("1.25", "1,25"), "row 2: expected 5 cells.*got 6"),
        (CLEAN[:-9], "row 3: expected 5 cells"),
        (GERMAN.replace("1234,5", "12.5"), "row 3, column 'c0'.*decimal mark ','"),
        ("c0;c1;größe;kd;reward\n1;2;3;1,250;5\n", "row 2, column 'kd'.*decimals or thousands"),
        (CLEAN.replace("c1", "kd"), "2 columns are named 'kd'"),
        (CLEAN.replace("reward", "score"), "expected a header row with the columns reward"),
        ("größe,kd,reward,x\n1,2,3,4\n", "expected the context"),
        ("c0,c1,größe,kd,reward\n", "got none"),
        (b"PK\x03\x04", "workbook"),
        (b"", "got nothing"),
    ],
)
def test_doubt_is_reported_with_its_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    table = "c0;c1;żar;kd;reward\n1;2;3;1,250;5\n".encode("cp1250")
    problem = Problem.plain(2, 2, ("żar", "kd"))
    with pytest.raises(ValueError, match="--encoding"):
        read(table, problem)
    assert read(table, problem, encoding="cp1250", decimal=",")[0][3] == 1.25
    assert read(table, problem, encoding="cp1250", decimal=".")[0][3] == 1250


def test_image_paths_are_relative_to_the_table(read, tmp_path):
    (tmp_path / "frames").mkdir()
    Image.new("L", (20, 10), 77).save(tmp_path / "frames" / "é.png")
    problem, table = Problem.plain(1, (6, 8)), "Image,p0,reward\nframes\\é.png,1,2\n"
    np.testing.assert_array_equal(read(table.encode("cp1252"), problem), [[77] * 48 + [1, 2]])
    with pytest.raises(ValueError, match=r"row 3, column 'Image'.*gone\.png"):
        read(table + "gone.png,1,2\n", problem)


def test_an_oversized_table_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="at most 10 bytes"):
        read(CLEAN)


def test_optunas_table_is_read_once_its_reward_is_named(read):
    table = (
        ",number,value,duration,params_kd,params_größe,user_attrs_a,user_attrs_b,state\n"
        "0,0,0.42,0 days,3,1.25,0.5,-2,COMPLETE\n1,1,,0 days,0.004,2,1234.5,0,FAIL\n"
    )
    with pytest.raises(ValueError, match=r"got 'number', 'value'.*--columns reward=NAME"):
        read(table)
    with pytest.raises(ValueError, match=r"'number', 'duration'.*--columns c0=NAME,c1=NAME"):
        read(table, columns=["reward=value"])
    np.testing.assert_array_equal(read(table, columns=["reward=-value,c0=a", "c1=b"]), EXPECTED)
    for wrong in ("value=reward", "reward", "reward=value,c0=a,c1=a", "reward=value,c0=z,c1=a"):
        with pytest.raises(ValueError, match="--columns"):
            read(table, columns=[wrong])


def test_failed_rows_are_counted_and_never_imitated(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("x,p0,reward,status\n,9,,failed\n1,2,3,ok\n4,9,,\n5,9,,pending\n6,,0,error\n")
    log = read_log(path, Problem.plain(1, 1), rewards=True)
    assert [tuple(row[:2]) for row in log] == [(None, 9), (1, 2), (4, 9), (6, None)]
    np.testing.assert_array_equal([row.reward for row in log], [np.nan, 3, np.nan, np.nan])
    assert [note[:12] for note in log.notes[1:]] == ["3 row(s) fai", "1 row(s) are"]
    demos = read_log(path, Problem.plain(1, 1), rewards=False)
    assert [row.params for row in demos] == [2] and demos.notes[0].endswith("from now on: x")


def test_a_workbook_is_read_by_its_cells_types(read):
    def workbook(*rows):
        book, file = openpyxl.Workbook(), io.BytesIO()
        book.active.append(["Notes on the rig"])
        sheet = book.create_sheet("log")
        for row in [["Monday"], [], ["c0", "c1", "größe", "kd", "reward"], *rows]:
            sheet.append(row)
        book.save(file)
        return file.getvalue()

    rows = [[0.5, -2, "1,25", 3, -0.42], [1234.5, False, 2, 0.004]]
    np.testing.assert_array_equal(read(workbook(*rows)), EXPECTED)
    assert read(workbook([1.234, 0, "1,5", 0, 0]))[0][0] == 1.234
    with pytest.raises(ValueError, match=r"sheet 'log', row 4, column 'reward'.*'=A4'"):
        read(workbook([1, 2, 3, 4, "=A4"], rows[0]))  # a formula that was never computed


def named(**tables):
    return Problem.from_dict({"params": {"x": {"low": 0, "high": 10}}} | tables)


MATERIALS = named(context={"m": {"choices": ["pla", "abs", "-", "max"]}})
TARGETS = named(outcomes={"width": {"target": 6, "tolerance": 0.5}, "peak": {"max": 334}})


@pytest.fixture
def log(tmp_path):
    def log(content, problem=MATERIALS, rewards=True, **options):
        path = tmp_path / "log"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, problem, rewards=rewards, **options)

    return log


def flat(log):
    return [(*row.context.values(), *row.params, row.reward) for row in log]


def sheet(*rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def with_results(workbook, result, recalculate):
    """The workbook as if another program had stored `result` for each of its formulas."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            xml = re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>%d</v>" % result, old.read(name))
            new.writestr(name, xml if recalculate else xml.replace(b'fullCalcOnLoad="1"', b""))
    return file.getvalue()


def test_a_formula_counts_only_if_it_was_computed(log):
    formulas = sheet(["m", "x", "reward"], ["pla", 1, "=B2*7"], ["abs", 1, "=B3*7"])
    for uncomputed in (formulas, with_results(formulas, 0, True), "m,x,reward\npla,1,=B2*7"):
        with pytest.raises(
            ValueError, match=r"row 2, column 'reward'.*'=B2\*7' was never computed"
        ):
            log(uncomputed)
    assert [row.reward for row in log(with_results(formulas, 0, False))] == [0, 0]
    assert [row.reward for row in log(with_results(formulas, 7, True))] == [7, 7]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("m,x,reward\npla,1,3\nabs,2,4\nTotal,3,7\n", "row(s) 4 are taken for a summary"),
        ("m,x,reward\npla,1,3\nSubtotal,1,3\nabs,2,4\nMean:,3.5\n", "row(s) 3, 5 are taken for a"),
        ("m,x,reward\npla,1,3\nnew nozzle\nabs,2,4\nChecked. Fine,,\n", "row(s) 3, 5 are taken"),
        ("day,m,x,reward\n1,pla,1,3\n2,abs,2,4\n3,,,\n4,,,\n", "row(s) 4-5 are taken for remarks"),
        ("m,x,reward\n,-,n/a\npla,1,3\nabs,2,4\n", "row(s) 2 are taken for remarks"),
        ("m,x,reward\npla,1,3\nabs,2,4,redo?\n", None),
        ("m,x,reward,,\npla,1,3,,\nabs,2,4,,3.5\n", None),
        (sheet(["m", "x", "reward"], ["pla", 1, 3], ["abs", 2, 4, None, "redo?", 17]), None),
    ],
)
def test_what_is_around_the_rollouts_is_left_out(log, content, note):
    found = log(content)
    assert flat(found) == [("pla", 1, 3), ("abs", 2, 4)]
    assert [text[: len(note)] for text in found.notes] == [note] if note else not found.notes


def test_a_choice_is_never_taken_for_something_else(log):
    rows = flat(log("m,x,reward\n-,1,3\n#N/A,2,4\n--,2,4\nmax,3,5\n"))
    assert [row[0] for row in rows] == ["-", None, None, "max"]


@pytest.mark.parametrize("content", ["x,m,reward,note\n1,pla,2,5,ok", "m,x,reward\npla,1,5,nan"])
def test_a_decimal_comma_is_not_taken_for_a_side_note(log, content):
    with pytest.raises(ValueError, match=r"row 2: expected . cells"):
        log(content)


@pytest.mark.parametrize("mark", ["-", "—", "#DIV/0!", "#WERT!", "#NAME?", "n.a.", "?"])
def test_a_mark_for_no_value_is_a_missing_one(log, mark):
    problem = named(context={"t": {}}, outcomes={"peak": {"max": 334}})
    first, second = log(f"t;x;peak;reward\n{mark};1,5;{mark};3\n20;2;300;{mark}\n", problem)
    assert (first.context, first.params, first.outcomes) == ({"t": None}, 1.5, None)
    assert first.reward == 3 and np.isnan(second.reward)
    with pytest.raises(ValueError, match="no reward in any"):
        log(f"t,x,reward\n20,1,{mark}\n", problem)
    with pytest.raises(ValueError, match="row 2, column 'x': expected a finite number"):
        log(f"t,x,reward\n20,{mark},3\n", problem)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x,reward\n1,85%\n2,0.5\n", [(1, 0.85), (2, 0.5)]),
        ("x;reward\n1;12,5 %\n", [(1, 0.125)]),
        ("x,reward\n1,85%\n2,90\n", [(1, 85), (2, 90)]),
        ("x,reward (%)\n1,85%\n", [(1, 85)]),
        ("x,reward\n5%,1\n", [(5, 1)]),  # as x runs from 0 to 10
    ],
)
def test_a_percentage_is_a_fraction_unless_its_column_is_in_percent(log, content, expected):
    found = log(content, named())
    assert flat(found) == expected and "50% is read as" in found.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "pla,2,1\nabs,4,3\n",
        "pla;2,0;1\nabs;4,0;3\n",
        "Rig 3\n\npla  2  1\nabs  4  3\n",
        "Rig 3,,\nstuff,score,speed\npla,2,1\nabs,4,3\n",
        "# saved by numpy\npla 2 1\nabs 4 3\n",
        sheet(["pla", 2, 1], ["abs", 4, 3]),
    ],
)
def test_columns_are_given_by_position_with_or_without_a_header(log, content):
    assert flat(log(content, columns=["m=1,reward=-2,x=3"])) == [("pla", 1, -2), ("abs", 3, -4)]


def test_a_table_with_no_header_loses_no_row(log):
    assert flat(log("1,2\n3,4\n", named(), columns=["x=1,reward=2"])) == [(1, 2), (3, 4)]
    assert flat(log("0,1\n3,4\n", named(), columns=["x=1,reward=2"])) == [(0, 1), (3, 4)]
    assert flat(log("0,1\n3,4\n", named(), columns=["x=0,reward=1"])) == [(3, 4)]  # pandas' names
    assert not log("5,1,2\n", Problem.plain(1, 1), columns=["c0=1,p0=2,reward=3"]).context_names
    with pytest.raises(ValueError, match="position from 1 with --columns reward=N,x=N"):
        log("pla,1,3\nabs,2,4\n")
    with pytest.raises(ValueError, match=r"'x \(s\)' \(position 1\) and 'x \(min\)'.* x=1"):
        log("x (s),x (min),reward\n60,1,3\n", named())


def test_a_time_as_a_context_is_in_seconds(log):
    problem, noon = named(context={"t": {}}), 20_514 * 86_400 + 43_200  # on 2 March 2026
    text = "t,x,reward\n2026-03-02T13:00:00.5+01:00,1,2\n2026-03-02,1,2\n14:30,1,2\n"
    assert [row[0] for row in flat(log(text, problem))] == [noon + 0.5, noon - 43_200, 52_200]
    typed = sheet(["t", "x", "reward"], [datetime(2026, 3, 2, 12), 1, 2])
    assert flat(log(typed, problem)) == [(noon, 1, 2)]
    with pytest.raises(ValueError, match=r"row 2, column 't'.*such as 2026-03-02.*'02.03.2026'"):
        log("t,x,reward\n02.03.2026,1,2\n", problem)


def test_a_log_for_targets_has_outcomes_and_no_reward(log):
    rows = "1,5.8,321,\n2,6.1,,\n3,,,\n4,failed,400,\n5,6,300,crashed\n6,,,running\n"
    found = list(log("x,width,peak,status\n" + rows, TARGETS))
    assert [row.reward is None for row in found] == [True, True, False, False, False]
    outcomes = [[5.8, 321], [6.1, np.nan], None, [np.nan, 400], [6, 300]]
    np.testing.assert_equal([row.outcomes for row in found], outcomes)
    with pytest.raises(ValueError, match="with the columns width, got 'x', 'reward'"):
        log("x,reward\n1,2\n", TARGETS)
    assert len(log("x\n1\n", TARGETS, rewards=False)) == 1


@pytest.mark.parametrize(
    ("name", "cell", "is_label"),
    [
        ("runID", "7", True),
        ("Part no.", "A7", True),
        ("time (s)", "1790000000", True),
        ("started", "2.3.2026 14:30", True),
        ("trial_index", "7", True),
        ("index", "7", False),
        ("loss_test", "0.1234", False),
        ("valid", "7", False),
        ("Unnamed: 0", "7", False),
        ("remark", "redo", False),
        ("exported on", "2026-03-02", False),
    ],
)
def test_ids_and_dates_are_found_by_name_or_by_form(log, name, cell, is_label):
    content = f"{name},x,reward\n{cell},1,2\n"
    assert log(content, named()).origins[0].label == ({name.lower(): cell} if is_label else {})
    assert log(content, named(), columns=[f"id={name}"]).origins[0].label == {name.lower(): cell}
    assert log(content, named(), columns=["id="]).origins[0].label == {}
