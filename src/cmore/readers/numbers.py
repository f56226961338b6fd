"""Numbers as people write them: decimal commas, thousands, true and false."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.problem.variables import is_missing
from cmore.readers.tables import NumberText, Row, Table

_TO_ASCII = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "’": " ", "'": " "})
_TO_ASCII |= {0xFEE0 + ord(sign): sign for sign in "0123456789+-.,"}  # their full-width forms
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_AMBIGUOUS = re.compile(
    r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
)  # 1,234: a thousand and more, or one and a bit
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_PLAIN = re.compile(r"[0-9.eE+-]*")
_BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}


def numbers(table: Table, row: Row, columns: Sequence[int], decimal: str) -> Array:
    """These cells of a row as floats, with NaN for each that is empty or says that it is."""
    line, cells = row
    chosen = [cells[column] for column in columns]
    with suppress(ValueError, TypeError):
        joined = "".join(chosen)
        if _PLAIN.fullmatch(joined) and (decimal == "." or "." not in joined):
            return np.array(chosen, dtype=float)
    values = [number(cell, decimal) for cell in chosen]
    if None in values:
        at = values.index(None)
        cause = f"expected a number with the decimal mark {decimal!r}, got {chosen[at]!r:.40}"
        raise table.error(line, columns[at], cause)
    return np.array(values, dtype=float)


def number(cell: Any, decimal: str) -> float | None:
    """One cell's number: NaN if it is missing, and None if it is something else."""
    if not isinstance(cell, str):
        return None
    if isinstance(cell, NumberText):
        return float(cell)
    text = _tidy(cell)
    if (grouped := _GROUPED.fullmatch(text)) and grouped[1] != decimal:
        text = text.replace(grouped[1], "")
    if (decimal == "." or "." not in text) and _NUMBER.fullmatch(text.replace(decimal, ".")):
        return float(text.replace(decimal, "."))
    return math.nan if is_missing(text) else _BOOLEANS.get(text.casefold())


def decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The mark that these columns use, which must be plain from their cells."""
    doubtful = None
    for line, cells in table:
        for column in [column for column in columns if _is_marked(cells[column])]:
            text = _tidy(cells[column])
            marks = re.findall("[.,]", text)
            if _AMBIGUOUS.fullmatch(text):
                if marks == [","] or table.delimiter == ";":
                    doubtful = doubtful or (line, column, text)
            elif marks.count(marks[-1]) == 1:
                return marks[-1]
            else:  # 1.234.567
                return "," if marks[-1] == "." else "."
    if doubtful:
        cause = f"{doubtful[2]!r} could have decimals or thousands: say which mark with --decimal"
        raise table.error(*doubtful[:2], cause)
    return "."


def _is_marked(cell: Any) -> bool:
    return type(cell) is str and ("." in cell or "," in cell)


def _tidy(cell: str) -> str:
    return cell.translate(_TO_ASCII).strip()
