"""Delimited text as people save it: any usual encoding, delimiter and way of writing numbers."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from cmore._checks import Array
from cmore.study.settings import header_key

MAX_BYTES = 500_000_000
_TITLE_ROWS = 50  # how far down the header may be
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TIDY = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "’": " ", "'": " "})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand and more, or one and a bit
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)


@dataclass(frozen=True)
class Table:
    """A header and rows of text. `lines` has the line of the file on which each row starts."""

    path: Path
    delimiter: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def error(self, row: int, column: int, cause: str) -> ValueError:
        """An error that says where it is."""
        where = f"row {self.lines[row]}, column {self.header[column] or column + 1!r}"
        return ValueError(f"{self.path}, {where}: {cause}")

    def find(self, names: Sequence[str]) -> list[int] | None:
        """The columns with these names, in any letter case, or None if any is missing."""
        places: dict[str, list[int]] = {}
        for column, name in enumerate(self.header):
            places.setdefault(header_key(name), []).append(column)
        found = [places.get(header_key(name), []) for name in names]
        for name, columns in zip(names, found, strict=True):
            if len(columns) > 1:
                raise ValueError(f"{self.path}: {len(columns)} columns are named {name!r}")
        return [columns[0] for columns in found] if all(found) else None

    def numbers(self, columns: Sequence[int], decimal: str | None = None) -> Array:
        """These columns as floats. The decimal mark, if not given, must be plain from the cells."""
        decimal = decimal or self._decimal_mark(columns)
        values = np.empty((len(self.rows), len(columns)))
        for i, row in enumerate(self.rows):
            for j, column in enumerate(columns):
                text = _tidy(row[column])
                if (grouped := _GROUPED.fullmatch(text)) and grouped[1] != decimal:
                    text = text.replace(grouped[1], "")
                foreign = decimal == "," and "." in text
                if foreign or not _NUMBER.fullmatch(text := text.replace(decimal, ".")):
                    got = repr(row[column][:40]) if row[column] else "an empty cell"
                    cause = f"expected a number with the decimal mark {decimal!r}, got {got}"
                    raise self.error(i, column, cause)
                values[i, j] = float(text)
        return values

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        doubtful = None
        for i, row in enumerate(self.rows):
            for column in columns:
                text = _tidy(row[column])
                marks = re.findall("[.,]", text)
                if _EITHER.fullmatch(text):
                    if marks == [","] or self.delimiter == ";":
                        doubtful = doubtful or (i, column)
                elif marks and marks.count(marks[-1]) == 1:
                    return marks[-1]
                elif marks:  # 1.234.567
                    return "," if marks[-1] == "." else "."
        if doubtful:
            text = self.rows[doubtful[0]][doubtful[1]]
            cause = f"{text!r} could have decimals or thousands: say which mark with --decimal"
            raise self.error(*doubtful, cause)
        return "."


def read_table(
    path: Path, is_header: Callable[[Table], bool], wanted: str, encoding: str | None = None
) -> Table:
    """The table under the first row that `is_header`; `wanted` describes that row in errors."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"{path}: expected a table of at most {MAX_BYTES:,} bytes, got {size:,}")
    text = _decode(path, encoding)
    widest: list[str] = []
    for number, line in enumerate(islice(io.StringIO(text, newline=""), _TITLE_ROWS), 1):
        for delimiter in ",;\t":
            with suppress(csv.Error):  # a title need not be valid CSV
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                table = Table(path, delimiter, [cell.strip() for cell in cells], [], [])
                widest = max(widest, table.header, key=lambda row: sum(map(bool, row)))
                if is_header(table):
                    return _with_rows(table, text, number)
    shown = ", ".join(map(repr, widest[:12])) + (", ..." if len(widest) > 12 else "")
    hint = "" if text.isascii() else " (if these look garbled, give --encoding)"
    raise ValueError(f"{path}: expected a header row with {wanted}, got {shown or 'nothing'}{hint}")


def _with_rows(table: Table, text: str, header_lines: int) -> Table:
    body = islice(io.StringIO(text, newline=""), header_lines, None)
    reader = csv.reader(body, delimiter=table.delimiter, skipinitialspace=True)
    width = max(i for i, name in enumerate(table.header) if name) + 1
    line = header_lines + 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells) and cells != table.header:  # logs joined end to end repeat their header
                if len(cells) < width or any(cells[width:]):
                    raise ValueError(
                        f"{table.path}, row {line}: expected {width} cells, as in the header, got "
                        f"{len(cells)} (is the row cut short, or is a decimal comma unquoted?)"
                    )
                table.rows.append(cells[:width])
                table.lines.append(line)
            line = header_lines + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{table.path}, row {line}: {error}") from None
    return table


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive: save the table as CSV")
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding: expected a name such as cp1250, got {encoding!r}") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{path} is not {encoding} text: {error}") from None
        # A wrong code page cannot change a number. It can garble a name or a path, and then that
        # column or file is not found.
        text = data.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip()
