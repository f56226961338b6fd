"""Numbers as people write them: decimal commas, thousands, percentages, true and false."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.problem.outcomes import Outcome
from cmore.problem.readings import is_missing
from cmore.problem.units import is_same_unit, split_unit, unit_mismatch
from cmore.problem.values import BOUND, bound_value
from cmore.readers.tables import NumberText, PercentText, Row, Table, stated_unit

LARGEST_FRACTION = 2.0  # a quantity that goes past this is counted in percent, not as a fraction
_TO_ASCII = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "\u00a0": " ", "\u202f": " ", "’": " ", "'": " "}
)
_TO_ASCII |= {0xFEE0 + ord(sign): sign for sign in "0123456789+-.,%"}  # their full-width forms
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_PLAIN = re.compile(r"[0-9.eE+-]*")
_PERCENT_SIGNS = ("%", "％")
_FOR_PERCENT = 'for 50, give the variable unit = "%", or put (%) in its header'
_BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}
# Dashes and abbreviations for "no reading", and spreadsheets' errors in any language: #DIV/0!,
# #WERT!, #NAME?, #N/A, #NV, Err:502. Not ####, which hides a number that the column does hold.
_NO_VALUE = re.compile(
    r"-+|\?+|n\.? ?[ad]\.?|n/d|missing|nat|#[^\W\d][\w/]*[!?]|#n/?[adv]|err:\d{3}", re.I
)


class NumberReader:
    """Reads the cells of a table's numeric `columns`, and appends to `notes` what it assumes.

    `decimal` is the decimal mark, or None to find it from the cells. In the columns `in_percent`,
    85% is known to mean 85. `units` has those that the problem gives, and `outcomes` its outcomes,
    by column.
    """

    def __init__(
        self,
        table: Table,
        columns: Sequence[int],
        decimal: str | None,
        in_percent: Collection[int],
        units: Mapping[int, str],
        outcomes: Mapping[int, Outcome],
        notes: list[str],
    ) -> None:
        self._outcomes = outcomes
        self._table, self._in_percent, self._notes = table, in_percent, notes
        self._units, self._has_percent_unit = units, any("%" in unit for unit in units.values())
        self._percent_divisors: dict[int, int] = {}
        self._has_bounds: set[int] = set()
        self.decimal = decimal or _decimal_mark(table, columns)

    def plain(self, cells: list[str]) -> Array | None:
        """These cells as floats if all are in Python's own notation, which is read fastest."""
        if self._has_percent_unit and PercentText in map(type, cells):
            return None
        with suppress(ValueError, TypeError):
            joined = "".join(cells)
            if _PLAIN.fullmatch(joined) and (self.decimal == "." or "." not in joined):
                return np.array([cell or "nan" for cell in cells], dtype=float)
        return None

    def read(self, row: Row, column: int) -> float | None:
        """One cell's number: NaN if it is missing, and None if it is something else."""
        cell, unit = row[1][column], self._units.get(column)
        if isinstance(cell, PercentText) and unit and "%" in unit:
            return float(f"{100 * float(cell):.15g}")
        if (value := number(cell, self.decimal)) is not None and not _is_percentage(cell):
            return value
        digits, written, is_bound = _parts(cell)
        if (value := number(digits, self.decimal)) is None or not (written or is_bound):
            return None
        if written in _PERCENT_SIGNS and unit is None:
            value /= self._percent_divisor(column)
        elif written and self._unit_mismatch(column, written, cell):
            return None
        if is_bound and math.isinf(over := bound_value(cell, value, self._outcomes.get(column))):
            return over  # of which the warning of a broken limit tells
        if is_bound and column not in self._has_bounds:
            self._has_bounds.add(column)
            self._notes.append(
                f"in column {self._table.name_of(column)}, each bound is read as its number: "
                f"{cell} in row {row[0]} as {value:g}"
            )
        return value

    def is_quantity(self, column: int, cell: object) -> bool:
        """Whether a cell is a bound, or a number and a unit in a column that has a unit."""
        digits, written, is_bound = _parts(cell)
        unit = self._unit(column)
        if written and (not unit or is_same_unit(str(cell), unit)):  # the unit may be 1/min
            return is_bound and is_number(digits)
        return is_number(digits) and (" " not in written or is_same_unit(written, unit or ""))

    def error(self, row: Row, column: int) -> ValueError:
        """Why a cell could not be read."""
        cell = row[1][column]
        digits, written, _ = _parts(cell)
        cause = f"expected a number, got {cell!r:.40}"
        if isinstance(cell, str) and cell.startswith("="):
            cause = (
                f"the formula {cell!r:.40} was never computed: open the file in a spreadsheet "
                "program, recalculate and save it, or write the values in place of the formulas"
            )
        elif written and (mismatch := self._unit_mismatch(column, written, cell)):
            cause = mismatch + self._table.encoding_hint(cell)
        elif is_number(digits):
            cause = f"expected a number with the decimal mark {self.decimal!r}, got {cell!r:.40}"
        return self._table.error(row[0], column, cause)

    def _unit(self, column: int) -> str | None:
        return self._units.get(column) or stated_unit(self._table.header[column])

    def _unit_mismatch(self, column: int, written: str, cell: str) -> str | None:
        is_open = written in _PERCENT_SIGNS and column not in self._units
        return None if is_open else unit_mismatch(written, self._unit(column), cell)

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
            reading = "50" if in_percent else f"0.5 ({_FOR_PERCENT})"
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
    return isinstance(cell, str) and cell.endswith(_PERCENT_SIGNS)


def _parts(cell: Any) -> tuple[Any, str, bool]:
    """A cell such as "<0.5 mm" as its digits, its unit or "", and whether it is a bound."""
    if type(cell) is not str:
        return cell, "", False
    bound = BOUND.match(cell)
    return *split_unit(cell[bound.end() :] if bound else cell), bool(bound)


def _decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The mark of the first cell that can be read with only one of the two."""
    ambiguous = None
    for line, cells in table:
        for column in columns:
            cell = cells[column]
            if type(cell) is not str or ("." not in cell and "," not in cell) or is_blank(cell):
                continue
            marks = [mark for mark in ".," if number(_parts(cell)[0], mark) is not None]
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
