import io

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
        (CLEAN.partition("\n")[2], "only numbers: put a row of names"),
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
    np.testing.assert_array_equal(log.rewards, [np.nan, 3, np.nan, np.nan])
    assert [note[:12] for note in log.notes[1:]] == ["3 row(s) fai", "1 row(s) are"]
    demos = read_log(path, Problem.plain(1, 1), rewards=False)
    assert demos.params.tolist() == [[2]] and demos.notes[0].endswith("from now on: x")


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
