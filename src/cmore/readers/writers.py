"""Write rows of text as CSV or as a workbook, which a spreadsheet program shows unchanged."""

import csv
import io
from collections.abc import Iterable
from typing import IO, Any

from cmore.readers.sheets import SHEET_COLUMNS, SHEET_ROWS
from cmore.readers.tables import NumberText

_FORMULA_SIGNS = ("=", "+", "-", "@")
_COLUMN_WIDTHS = 10, 40  # characters: room to write a result, and no more than a page can spare


def write_table(
    file: IO[bytes],
    rows: Iterable[list[str]],
    suffix: str,
    *,
    is_ascii: bool = True,
    for_people: bool = False,
) -> None:
    """Write .xlsx, .tsv, CSV with Unix line ends for "-", and CSV for any other `suffix`.

    A workbook `for_people` has a header that stays in view, and columns as wide as their text.
    """
    if suffix == ".xlsx":
        _write_workbook(file, rows, for_people)
        return
    # Excel reads UTF-8 as such only after a byte-order mark, which some other programs trip over.
    text = io.TextIOWrapper(file, "utf-8" if is_ascii else "utf-8-sig", newline="")
    delimiter, line_end = "\t" if suffix == ".tsv" else ",", "\n" if suffix == "-" else "\r\n"
    try:
        writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end)
        writer.writerows(map(_escaped, row) for row in rows)
    finally:
        text.detach()


def _escaped(cell: str) -> str:
    """A spreadsheet would run =A1 as a formula. An apostrophe marks it as text."""
    is_formula = not isinstance(cell, NumberText) and cell.lstrip().startswith(_FORMULA_SIGNS)
    return "'" + cell if is_formula else cell


def unescaped(cell: str) -> str:
    """Text without the apostrophe that was put before it in a CSV file."""
    return cell[1:] if cell[:1] == "'" and cell[1:].lstrip().startswith(_FORMULA_SIGNS) else cell


def _write_workbook(file: IO[bytes], rows: Iterable[list[str]], for_people: bool) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import Cell, WriteOnlyCell

    def typed(text: str) -> Cell:
        cell = WriteOnlyCell(sheet, text or None)
        # Given a float, openpyxl writes 16 digits where 17 may be needed; text goes in as it is.
        is_number = isinstance(text, NumberText) and "inf" not in text  # a workbook has no infinity
        cell.data_type = "n" if is_number or not text else "s"
        return cell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("trials")
    if for_people:
        rows = list(rows)
        _lay_out(sheet, rows)
    try:
        for line, row in enumerate(rows, 1):
            if line > SHEET_ROWS or len(row) > SHEET_COLUMNS:
                raise ValueError("the trials do not fit in a spreadsheet: export them as .csv")
            sheet.append(list(map(typed, row)))
    finally:
        book.save(file)  # which also removes openpyxl's own temporary file


def _lay_out(sheet: Any, rows: list[list[str]]) -> None:
    from openpyxl.utils import get_column_letter

    sheet.freeze_panes = "B2"
    least, most = _COLUMN_WIDTHS
    for column, cells in enumerate(zip(*rows, strict=True), 1):
        width = min(max(least, *map(len, cells)), most) + 2
        sheet.column_dimensions[get_column_letter(column)].width = width
