"""From a file or a DataFrame to the table in it."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cmore.readers import sheets, text
from cmore.readers.columns import ColumnFinder
from cmore.readers.numbers import is_number
from cmore.readers.tables import Table, listed

MAX_BYTES = 100_000_000  # of a table, which is then read in under 1 GiB
_ZIP_SIGNATURE = b"PK\x03\x04"  # as .xlsx has
_BINARY_SIGNATURES = (b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"SQLite format", b"\x93NUMPY")


def read_table(
    source: Any, finder: ColumnFinder, encoding: str | None = None
) -> tuple[Table, list[str]]:
    """The table under the first row that has every needed column, and notes on that choice."""
    candidates, is_text = _candidates(source, encoding)
    tables = map(finder.oriented, candidates)
    closest: tuple[tuple[int, int, int], Table, list[str]] | None = None
    for table in tables:
        missing = finder.missing_columns(table)
        if not missing:
            others = () if is_text else (t for t in tables if t.source != table.source)
            has_more = any(not finder.missing_columns(other) for other in others)
            return table, [f"only {table.source} is read: save the others apart"] * has_more
        # The likeliest header lacks the fewest columns, and has the most cells and fewest numbers.
        filled = [name for name in table.header if name]
        score = (-len(missing), len(filled), -sum(map(is_number, filled[:100])))
        if closest is None or score > closest[0]:
            closest = score, table, missing
    if closest is None or not any(closest[1].header):
        raise ValueError(f"{source!s:.200}: expected a header row, got nothing")
    raise _no_header_error(*closest[1:], has_some=finder.names_any(closest[1]))


def _no_header_error(table: Table, missing: list[str], has_some: bool) -> ValueError:
    """The error for a table whose likeliest header lacks the columns `missing`.

    One that `has_some` of the others is a header even if it has numbers, such as wavelengths.
    """
    names = [name for name in table.header if name]
    has_values = sum(map(is_number, names)) >= max(len(missing) - 1, 1)
    if table.header_line is not None and has_values and not has_some:
        pairs = ",".join(f"{name}=N" for name in missing[:3]) + ",..." * (len(missing) > 3)
        fix = (
            "a row of values: put a row of names on top (in np.savetxt, with header=), or give "
            f"each column's position from 1 with --columns {pairs}"
        )
    else:
        fix = f"{listed(names)}: say which column is which, as in --columns {missing[0]}=NAME"
        fix += table.encoding_hint("".join(names))
    needed = ", ".join(missing[:8]) + ", ..." * (len(missing) > 8)
    return ValueError(f"{table.source}: expected a header row with the columns {needed}, got {fix}")


def _candidates(source: Any, encoding: str | None) -> tuple[Iterator[Table], bool]:
    """Every table that the source might hold, and whether it is delimited text."""
    if not isinstance(source, str | os.PathLike):
        return iter([sheets.from_frame(source)]), False
    path, data = Path(source), _content(source)
    if data.startswith(_ZIP_SIGNATURE):
        return sheets.candidates(data, path), False
    if data.startswith(_BINARY_SIGNATURES):
        raise ValueError(f"{path} is an old workbook or a binary file: save it as CSV or .xlsx")
    return text.candidates(data, path, encoding), True


def _content(path: str | os.PathLike[str]) -> bytes:
    too_large = ValueError(f"{path}: expected a table of at most {MAX_BYTES:,} bytes; split it")
    if os.fspath(path) == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        if (size := Path(path).stat().st_size) > MAX_BYTES:
            raise too_large
        with Path(path).open("rb") as file:
            data = file.read(size or MAX_BYTES + 1)  # a pipe has no size
    if len(data) > MAX_BYTES:
        raise too_large
    return data
