"""Numbers as people write them: decimal commas, thousands, percentages, true and false."""

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from cmore._util.checks import Array
from cmore.problem.readings import is_missing
from cmore.readers.tables import NumberText, Row, Table

LARGEST_FRACTION = 2.0  # a quantity that goes past this is counted in percent, not as a fraction
_TO_ASCII = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "\u00a0": " ", "\u202f": " ", "’": " ", "'": " "}
)
_TO_ASCII |= {0xFEE0 + ord(sign): sign for sign in "0123456789+-.,%"}  # their full-width forms
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_PLAIN = re.compile(r"[0-9.eE+-]*")
_BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}
# Dashes and abbreviations for "no reading", and spreadsheets' errors in any language: #DIV/0!,
# #WERT!, #NAME?, #N/A, #NV, Err:502. Not ####, which hides a number that the column does hold.
_NO_VALUE = re.compile(
    r"-+|\?+|n\.? ?[ad]\.?|n/d|missing|nat|#[^\W\d][\w/]*[!?]|#n/?[adv]|err:\d{3}", re.I
)


class NumberReader:
    """Reads the cells of a table's numeric `columns`, and appends to `notes` what it assumes.

    `decimal` is the decimal mark, or None to find it from the cells. In the columns `in_percent`,
    85% is known to mean 85.
    """

    def __init__(
        self,
        table: Table,
        columns: Sequence[int],
        decimal: str | None,
        in_percent: Collection[int],
        notes: list[str],
    ) -> None:
        self._table, self._in_percent, self._notes = table, in_percent, notes
        self._percent_divisors: dict[int, int] = {}
        self.decimal = decimal or _decimal_mark(table, columns)

    def plain(self, cells: list[str]) -> Array | None:
        """These cells as floats if all are in Python's own notation, which is read fastest."""
        with suppress(ValueError, TypeError):
            joined = "".join(cells)
            if _PLAIN.fullmatch(joined) and (self.decimal == "." or "." not in joined):
                return np.array(cells, dtype=float)
        return None

    def read(self, row: Row, column: int) -> float | None:
        """One cell's number: NaN if it is missing, and None if it is something else."""
        cell = row[1][column]
        value = number(cell, self.decimal)
        if value is not None and _is_percentage(cell):
            return value / self._percent_divisor(column)
        return value

    def error(self, row: Row, column: int) -> ValueError:
        """Why a cell could not be read."""
        cell = row[1][column]
        cause = f"expected a number, got {cell!r:.40}"
        if isinstance(cell, str) and cell.startswith("="):
            cause = (
                f"the formula {cell!r:.40} was never computed: open the file in a spreadsheet "
                "program, recalculate and save it, or write the values in place of the formulas"
            )
        elif is_number(cell):
            cause = f"expected a number with the decimal mark {self.decimal!r}, got {cell!r:.40}"
        return self._table.error(row[0], column, cause)

    def _percent_divisor(self, column: int) -> int:
        """100, as in a spreadsheet, unless the column is plainly counted in percent."""
        if column not in self._percent_divisors:
            table = self._table
            bare = (cells[column] for _, cells in table if not _is_percentage(cells[column]))
            in_percent = (
                column in self._in_percent
                or "%" in table.header[column]
                or any(abs(number(cell, self.decimal) or 0) > LARGEST_FRACTION for cell in bare)
            )
            self._percent_divisors[column] = 1 if in_percent else 100
            reading = "50" if in_percent else "0.5 (for 50, put (%) in its header)"
            self._notes.append(f"in column {table.name_of(column)}, 50% is read as {reading}")
        return self._percent_divisors[column]


def number(cell: object, decimal: str) -> float | None:
    """A cell's number, without any percent sign: NaN if it is missing, and None if it is text."""
    if not isinstance(cell, str):
        return None
    if isinstance(cell, NumberText):
        return float(cell)
    text = cell.translate(_TO_ASCII).strip()
    digits = text.removesuffix("%").rstrip()
    if (grouped := _GROUPED.fullmatch(digits)) and grouped[1] != decimal:
        digits = digits.replace(grouped[1], "")
    if (decimal == "." or "." not in digits) and _NUMBER.fullmatch(digits.replace(decimal, ".")):
        return float(digits.replace(decimal, "."))
    return math.nan if is_blank(text) else _BOOLEANS.get(text.casefold())


def is_number(cell: object) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    values = (number(cell, decimal) for decimal in ".,")
    return any(value is not None and not math.isnan(value) for value in values)


def is_blank(cell: object) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    if not isinstance(cell, str):
        return False
    return is_missing(cell) or bool(_NO_VALUE.fullmatch(cell.translate(_TO_ASCII).strip()))


def _is_percentage(cell: object) -> bool:
    return isinstance(cell, str) and cell.endswith(("%", "％"))


def _decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The mark of the first cell that can be read with only one of the two."""
    ambiguous = None
    for line, cells in table:
        for column in columns:
            cell = cells[column]
            if type(cell) is not str or ("." not in cell and "," not in cell) or is_blank(cell):
                continue
            marks = [mark for mark in ".," if number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            # 1.250 is taken at its word, except between semicolons, which go with decimal commas.
            if marks and ("," in cell or table.delimiter == ";"):
                ambiguous = ambiguous or (line, column, cell)
    if ambiguous:
        line, column, cell = ambiguous
        cause = f"{cell!r} could have decimals or thousands: say which mark with --decimal"
        raise table.error(line, column, cause)
    return "."
