"""From a file or a DataFrame to the table in it."""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from cmore.readers import sheets, text
from cmore.readers.tables import Table, listed

MAX_BYTES = 100_000_000  # of a table, which is then read in under 1 GiB


def read_table(
    source: Any, missing_columns: Callable[[Table], list[str]], encoding: str | None = None
) -> tuple[Table, list[str]]:
    """The table under the first row with no `missing_columns`, and notes on that choice."""
    tables, is_text = _candidates(source, encoding)
    best, missing, most = None, None, (-1, 0)
    for table in tables:
        absent = missing_columns(table)
        if not absent:
            others = (
                ()
                if is_text
                else {
                    t.source for t in tables if t.source != table.source and not missing_columns(t)
                }
            )
            return table, [f"only {table.source} is read: save the others apart"] * bool(others)
        words = sum(name[:1].isalpha() and name.casefold() != "nan" for name in table.header)
        if best is None or (-len(absent), words) > most:
            best, missing, most = table, absent, (-len(absent), words)
    if best is None or missing is None or not any(best.header):
        raise ValueError(f"{source!s:.200}: expected a header row, got nothing")
    if not most[1]:
        fix = "only numbers: put a row of names on top (in np.savetxt, with header=)"
    else:
        garbled = is_text and not "".join(best.header).isascii()
        fix = (
            f"{listed([name for name in best.header if name])}: say which column is which, as in "
            f"--columns {missing[0]}=NAME" + " (if these look garbled, give --encoding)" * garbled
        )
    needed = ", ".join(missing[:8]) + ", ..." * (len(missing) > 8)
    raise ValueError(f"{best.source}: expected a header row with the columns {needed}, got {fix}")


def _candidates(source: Any, encoding: str | None) -> tuple[Iterator[Table], bool]:
    if not isinstance(source, str | os.PathLike):
        return iter([sheets.from_frame(source)]), False
    path = Path(source)
    too_large = ValueError(f"{path}: expected a table of at most {MAX_BYTES:,} bytes; split it")
    if os.fspath(source) == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        if (size := path.stat().st_size) > MAX_BYTES:
            raise too_large
        with path.open("rb") as file:
            data = file.read(size or MAX_BYTES + 1)  # a pipe has no size
    if len(data) > MAX_BYTES:
        raise too_large
    if data.startswith(b"PK\x03\x04"):
        return sheets.candidates(data, path), False
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"SQLite format", b"\x93NUMPY")):
        raise ValueError(f"{path} is an old workbook or a binary file: save it as CSV or .xlsx")
    return text.candidates(data, path, encoding), True
