"""A vector from text that was pasted or saved: a row or a column, with or without its wavelengths.

Exported policies hold a copy of this file, so it imports only what they have.
"""

import math
import re
from typing import Any

import numpy as np

from cmore.problem.readings import is_missing
from cmore.problem.units import is_same_unit, split_unit

_Grid = list[list[str]]

_BRACKETED = re.compile(r"(?:(?:np\.)?array\()?[\[(]+([^\[\]()]*)[\])]+", re.DOTALL)
_ERROR_CELL = r"#(?:N/A|[A-Z][A-Z/0]*[!?])"  # as spreadsheets write one: a gap
_COMMENT = re.compile(rf"\s*(?!{_ERROR_CELL})(#|```)")
_COMMA_NUMBER = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")
_AXIS_TITLE = re.compile(r"wave ?(length|number)s?\W*(nm|[uµμ]m|cm-1|1/cm)?\W*$", re.IGNORECASE)
_MIN_AXIS_VALUES = 10  # with equal steps: so many are wavelengths, and not whole parts of numbers


def vector_from_text(what: str, text: str, size: int, unit: str | None = None) -> Any:
    """The `size` numbers in a text, with NaN for each empty cell.

    Titles above them, a label before them, and an axis in the row above or the column beside them
    are passed over.
    """
    grid = _cells(what, text.replace("\ufeff", "").replace("−", "-").rstrip("\x1a"))
    numbers = [[_cell_number(cell, unit) for cell in row] for row in grid]
    start = next((i for i, row in enumerate(numbers) if _is_data(row)), None)
    if start is None:
        raise ValueError(f"{what}: expected {size} numbers, got {text.strip()!r:.60}")
    end = max(i for i, row in enumerate(grid) if any(row)) + 1
    if max(map(len, grid[start:end])) == 1:  # in one column, an empty line is a gap
        if start and _AXIS_TITLE.match(title := " ".join(grid[start - 1])):
            raise ValueError(f"{what}: expected {size} values, got only the column {title!r:.40}")
        if not any(map(any, grid[:start])) and end == size:
            start = 0
        rows = list(range(start, max(end, min(len(grid), start + size))))
        if len(rows) > size:  # unless lines are empty for the look of it
            rows = [i for i in rows if any(grid[i])]
    else:
        rows = [i for i in range(start, end) if any(grid[i])]
    cells = _value_cells(what, numbers, rows, size)
    values = [numbers[i][j] if j < len(numbers[i]) else math.nan for i, j in cells]
    if None in values:
        i, j = cells[values.index(None)]
        expected = f"a number in {unit}" if unit else "a number"
        raise ValueError(f"{what}, line {i + 1}: expected {expected}, got {grid[i][j]!r:.40}")
    if all(map(_is_gap, values)):
        raise ValueError(f"{what}: expected {size} values, got none beside their positions")
    return np.array(values, dtype=float)


def _cells(what: str, text: str) -> _Grid:
    """The cells of each line, with points for decimal commas."""
    if found := _BRACKETED.fullmatch(text.strip()):  # a list, which may be wrapped over lines
        text = " ".join(found[1].split())
    lines = [line for line in text.splitlines() if not _COMMENT.match(line)]
    filled = [line.strip(" ") for line in lines if line.strip()]
    body = "\n".join(filled[len(filled) // 2 :])  # as a title may hold any sign
    separator = next((each for each in "\t;|" if each in body), None)
    if separator is None and "," in body and not _has_decimal_commas(what, body):
        separator = ","
    if separator == ",":  # a number with a decimal comma is then in quotes
        lines = [re.sub(r'"([+-]?\d+),(\d+)"', r"\1.\2", line) for line in lines]
    rows = ([cell.strip().strip("\"'") for cell in line.split(separator)] for line in lines)
    return [[cell.replace(",", ".") for cell in row] or [""] for row in rows]


def _has_decimal_commas(what: str, body: str) -> bool:
    """Whether the commas in text that spaces or lines separate are decimal marks."""
    words = [word.strip('"') for word in body.split() if "," in word]
    if "." in body or len(body.split()) < 2 or not all(map(_COMMA_NUMBER.fullmatch, words)):
        return False
    steps = np.diff([float(word.partition(",")[0]) for word in words])
    if " " in body or '"' in body or len(steps) < 2 or not _is_monotonic(steps):
        return True
    if 2 * len(words) >= _MIN_AXIS_VALUES and (steps == steps[0]).all():
        return False
    raise ValueError(
        f"{what}: {words[0]!r} could be one number or two: write decimal points, or put "
        "semicolons between the columns"
    )


def _value_cells(
    what: str, numbers: list[list[float | None]], rows: list[int], size: int
) -> list[tuple[int, int]]:
    """The line and column of each of the vector's values, among the lines `rows`."""
    width = max(len(numbers[i]) for i in rows)
    least = 2 if len(rows) > 2 and _is_axis([numbers[i][0] for i in rows]) else 1
    while width > size or (width > least and len(rows) > 2):  # separators may end each line
        if not all(_is_gap(numbers[i][width - 1]) for i in rows if len(numbers[i]) >= width):
            break
        width -= 1
    corner = numbers[rows[0]][0]
    has_label = corner is None or (_is_gap(corner) and len(rows) > 1)
    if width == 2 and has_label and len(rows) > 2:  # a heading that is a number, as pandas writes
        rows, has_label = rows[1:], False
    if len(rows) == size and width == 1:
        return [(i, 0) for i in rows]
    for axis in range(2 if len(rows) == size and width == 2 else 0):
        if _is_axis([numbers[i][axis] if axis < len(numbers[i]) else None for i in rows]):
            return [(i, 1 - axis) for i in rows]
    columns = range(has_label, width)
    is_row = len(rows) == 1 or (len(rows) == 2 and _is_axis(numbers[rows[0]][has_label:width]))
    if is_row and len(columns) == size:
        return [(rows[-1], j) for j in columns]
    got = str(len(columns) if is_row and width > 1 else len(rows))
    if not is_row and (width > 2 or len(rows) == size):
        got = f"{len(rows)} lines of {width}: give one row or one column of them"
    raise ValueError(f"{what}: expected {size} values, got {got}")


def _cell_number(cell: str, unit: str | None) -> float | None:
    """NaN for a gap, and None for text."""
    try:
        return None if "_" in cell else float(re.sub("[\u00a0\u202f]", "", cell))
    except ValueError:
        number, written = split_unit(cell)
        if written and unit and is_same_unit(written, unit):
            return _cell_number(number, None)
        is_gap = not cell.strip("-?") or is_missing(cell) or re.fullmatch(_ERROR_CELL, cell)
        return math.nan if is_gap else None


def _is_data(row: list[float | None]) -> bool:
    """Whether a line has more numbers than words, or as many and one first, as no title has."""
    is_number = [value is not None and not math.isnan(value) for value in row]
    return sum(is_number) + is_number[0] > row.count(None)


def _is_gap(value: float | None) -> bool:
    return value is not None and math.isnan(value)


def _is_axis(values: list[float | None]) -> bool:
    return _is_monotonic(np.diff(np.array(values, dtype=float)))


def _is_monotonic(steps: Any) -> bool:
    return bool((steps > 0).all() or (steps < 0).all())
