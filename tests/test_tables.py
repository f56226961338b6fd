import numpy as np
import pytest
from PIL import Image

from cmore.readers import tables
from cmore.readers.logs import read_log
from cmore.study.settings import Settings

SETTINGS = Settings((2,), 50, ("größe", "kd"), (), 0)
CLEAN = "c0,c1,größe,kd,reward\n0.5,-2,1.25,3,-0.42\n1234.5,0,2,4e-3,nan\n"
EXPECTED = [[0.5, -2, 1.25, 3, -0.42], [1234.5, 0, 2, 4e-3, np.nan]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, settings=SETTINGS, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [
            np.hstack([c.ravel(), p, r])
            for c, p, r in read_log(path, settings, rewards=True, **options)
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
        (CLEAN.replace("nan", ""), "row 3, column 'reward': the cell is empty"),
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
    settings = Settings((2,), 50, ("żar", "kd"), (), 0)
    with pytest.raises(ValueError, match="--encoding"):
        read(table, settings)
    assert read(table, settings, encoding="cp1250", decimal=",")[0][3] == 1.25
    assert read(table, settings, encoding="cp1250", decimal=".")[0][3] == 1250


def test_image_paths_are_relative_to_the_table(read, tmp_path):
    (tmp_path / "frames").mkdir()
    Image.new("L", (20, 10), 77).save(tmp_path / "frames" / "é.png")
    settings, table = Settings((6, 8), 50, ("p0",), (), 0), "Image,p0,reward\nframes\\é.png,1,2\n"
    np.testing.assert_array_equal(read(table.encode("cp1252"), settings), [[77] * 48 + [1, 2]])
    with pytest.raises(ValueError, match=r"row 3, column 'Image'.*gone\.png"):
        read(table + "gone.png,1,2\n", settings)


def test_an_oversized_table_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="at most 10 bytes"):
        read(CLEAN)
