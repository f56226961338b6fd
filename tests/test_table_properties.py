"""Whatever table arrives gives the right values, or an error that names it."""

import csv
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cmore import Problem
from cmore.readers.logs import read_log

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=100)
NAMES = ["load", "größe", "kp", "reward"]
PROBLEM = Problem.plain(1, 2, ["kp"], NAMES[:2])
VALUES = st.floats(-1e30, 1e30) | st.integers(-(10**7), 10**7).map(lambda n: n / 1000)


@st.composite
def tables(draw):
    """Rows of numbers, and the bytes of one way to save them."""
    rows = draw(st.lists(st.lists(VALUES, min_size=4, max_size=4), min_size=1, max_size=3))
    delimiter, order = draw(st.sampled_from(",;\t| ")), draw(st.permutations(range(4)))
    marks = str.maketrans(".,", draw(st.sampled_from([".,", ",."])))
    style = draw(st.sampled_from(["{!r}", "{:.18e}", "{:,}", "{:+}"]))
    title = draw(st.sampled_from(["{}", "{} [m/s]", "params_{}"]))
    text = io.StringIO()
    text.write(draw(st.sampled_from(["", "Rig 3, Monday\n\n"])))
    writer = csv.writer(
        text,
        delimiter=delimiter,
        quoting=draw(st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
    )
    writer.writerow(title.format(NAMES[i]) for i in order)
    writer.writerows([style.format(row[i]).translate(marks) for i in order] for row in rows)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    return rows, text.getvalue().encode(encoding)


def read(factory, data):
    """The table's numbers, or its error."""
    path = factory.getbasetemp() / "table.csv"
    path.write_bytes(data)
    try:
        return [[*c, *p, r] for c, p, r, _ in read_log(path, PROBLEM, rewards=True) if r == r]
    except ValueError as error:
        assert str(error).startswith(str(path))
        return str(error)


@SEEDED
@given(tables())
def test_a_table_gives_its_numbers_or_asks_for_the_decimal_mark(tmp_path_factory, table):
    got = read(tmp_path_factory, table[1])
    assert "with --decimal" in got if isinstance(got, str) else got == table[0]


@SEEDED
@given(tables(), st.integers(0, 120), st.integers(0, 3), st.binary(max_size=3))
def test_a_damaged_table_gives_usable_rows_or_its_name(tmp_path_factory, table, at, lost, noise):
    got = read(tmp_path_factory, table[1][:at] + noise + table[1][at + lost :])
    assert isinstance(got, str) or np.isfinite(got).all()
