"""Tables whose cells have types: workbooks and pandas DataFrames."""

from __future__ import annotations

import io
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cmore._util.warning_filters import ignore_warnings
from cmore.readers.tables import MAX_HEADER_ROW, MAX_ROWS, NumberText, PercentText, Row, Table

if TYPE_CHECKING:
    from openpyxl import Workbook

MAX_XML = 50_000_000  # bytes in a workbook's sheets and strings, once unpacked
MAX_CELLS = 5_000_000  # also the empty ones to the left of a row's last
SHEET_ROWS = 1_048_576  # Excel's limit
SHEET_COLUMNS = 16_384  # Excel's limit
_BLOCK_CELLS = 200_000  # of a DataFrame that are turned into objects at a time
_FORMAT_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format: text that scales nothing
_CELL_COLUMN = re.compile(rb'<c r="([A-Z]{1,3})')
# Libraries that cannot compute formulas, such as XlsxWriter, ask a spreadsheet program to do so.
_RECALCULATE_ON_LOAD = re.compile(rb'fullCalcOnLoad="(1|true)"')


def from_frame(frame: Any) -> Table:
    """A DataFrame, whose rows are numbered by position. An index of times or with names is read."""
    if frame.index.dtype.kind == "M" and frame.index.name is None:
        frame = frame.rename_axis("Unnamed: 0")  # as it would come back from a CSV file
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = (map(str, n) if isinstance(n, tuple) else [str(n)] for n in frame.columns)
    header = ["_".join(filter(None, parts)).strip() for parts in names]

    def body() -> Iterator[Row]:
        size = 1 + _BLOCK_CELLS // max(len(header), 1)
        for start in range(0, len(frame), size):
            block = frame.iloc[start : start + size]
            rows = zip(block.to_numpy(dtype=object), block.isna().to_numpy().tolist(), strict=True)
            for position, (values, gaps) in enumerate(rows, start):
                pairs = zip(values.tolist(), gaps, strict=True)
                yield position, ["" if gap else _cell(value) for value, gap in pairs]

    return Table("the DataFrame", Path(), header, body)


def candidates(data: bytes, path: Path) -> Iterator[Table]:
    """The table under each row of each sheet that could be the header."""
    sheets = _read(data, path)
    for title, rows in sheets.items():
        source = f"{path}, sheet {title!r}" if len(sheets) > 1 else str(path)
        for i, (line, header) in enumerate(rows[:MAX_HEADER_ROW]):
            body = partial(islice, rows, i + 1, None)
            yield Table(source, path.parent, header, body, header_line=line)


def exceeded_limit(workbook: Path | io.BytesIO) -> str | None:
    """The limit that a workbook is over, if any, from a quick look at its XML."""
    from openpyxl.utils import column_index_from_string

    with zipfile.ZipFile(workbook) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
        if sum(part.file_size for part in parts) > MAX_XML:
            return f"{MAX_XML:,} bytes once unpacked"
        rows = b"".join(archive.read(p) for p in parts if "sheet" in p.filename).split(b"</row>")
    if len(rows) - 1 > MAX_ROWS:
        return f"{MAX_ROWS:,} rows"
    last_cells = (_CELL_COLUMN.match(row, max(row.rfind(b"<c "), 0)) for row in rows)
    cells = sum(column_index_from_string(last[1].decode()) for last in last_cells if last)
    return f"{MAX_CELLS:,} cells" if cells > MAX_CELLS else None


def _read(data: bytes, path: Path) -> dict[str, list[Row]]:
    import openpyxl

    def book(**options: bool) -> Workbook:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, **options)

    try:
        if limit := exceeded_limit(io.BytesIO(data)):
            raise OverflowError(limit)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            is_uncomputed = any(_RECALCULATE_ON_LOAD.search(archive.read(name)) for name in parts)
        with ignore_warnings():  # of styles and extensions, which are not needed
            return _sheets(book(), partial(book, data_only=True), is_uncomputed)
    except OverflowError as error:
        raise ValueError(
            f"{path}: expected a workbook of at most {error}; save it as CSV"
        ) from None
    except Exception as error:  # zipfile, the XML parser and openpyxl raise a dozen types
        raise ValueError(
            f"{path} is a damaged workbook, or an archive that is not .xlsx ({error}): "
            "save the table as CSV or .xlsx"
        ) from None


def _sheets(
    book: Workbook, with_results: Callable[[], Workbook], is_uncomputed: bool
) -> dict[str, list[Row]]:
    """Each sheet's rows that are not empty. A formula that was never computed stays as text.

    Such a formula has no result. In a workbook that `is_uncomputed` it may instead have a
    placeholder of 0, as then has every formula in its column.
    """
    sheets, total = {}, 0
    for sheet in book.worksheets:
        rows: list[Row] = []
        results = None  # the same rows with the formulas' results, once a formula is met
        zeros: list[tuple[list[Any], int, str]] = []  # each with its row, column and formula
        computed_columns = set()
        for line, cells in enumerate(_rows(sheet), 1):
            total += len(cells)
            if total > MAX_CELLS or line > SHEET_ROWS or len(rows) >= MAX_ROWS:
                raise OverflowError(f"{MAX_CELLS:,} cells and {MAX_ROWS:,} rows")
            texts = list(map(_sheet_cell, cells))
            if results is None and any(cell.data_type == "f" for cell in cells):
                results = islice(_rows(with_results()[sheet.title]), line - 1, None)
            for column, result in enumerate(next(results) if results else ()):
                if cells[column].data_type == "f":
                    formula = texts[column] if texts[column].startswith("=") else "={...}"
                    has_result = result.value is not None or result.data_type == "str"  # as in =""
                    texts[column] = _sheet_cell(result) if has_result else formula
                    if result.value == 0:
                        zeros.append((texts, column, formula))
                    elif has_result:
                        computed_columns.add(column)
            if any(texts):
                rows.append((line, texts))
        for texts, column, formula in zeros:
            if is_uncomputed and column not in computed_columns:
                texts[column] = formula
        sheets[sheet.title] = rows
    return sheets


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs write a wrong size, and openpyxl would stop there
    return iter(sheet.iter_rows())


def _sheet_cell(cell: Any) -> Any:
    text = _cell(cell.value)
    is_styled = isinstance(text, NumberText) and cell.has_style
    is_percentage = is_styled and "%" in _FORMAT_LITERAL.sub("", cell.number_format)
    return PercentText(text) if is_percentage else text


def _cell(value: object) -> Any:
    """Text, unless it is a picture or an array."""
    if type(value) is float:  # which spares a wide table the slow checks below
        return NumberText(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        return NumberText(int(value) if isinstance(value, Integral) else repr(float(value)))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | list | tuple) or hasattr(value, "getbands"):
        return value
    return "" if value is None else str(value).strip()
