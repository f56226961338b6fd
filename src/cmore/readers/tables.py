"""A header and rows of cells, wherever they came from."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeAlias

from cmore.problem.readings import header_key

MAX_ROWS = 500_000  # which are read in under 1 GiB
MAX_COLUMNS = 1_010_000  # the largest context, and room for the rest
MAX_HEADER_ROW = 50  # instruments write a few dozen lines of settings above the header
_SAMPLE_ROWS = 100  # enough to tell what a column holds
_LISTED_NAMES = 12  # as many as fit in a message
_UNIT = re.compile(r"\s*(\[[^\[]*\]|\([^(]*\))$")
_OPTUNA_PREFIX = re.compile(r"^(params|user_attrs)_")

# A row's number in the file, and its cells: text, or in a DataFrame also arrays and pictures.
Row: TypeAlias = tuple[int, list[Any]]


class NumberText(str):
    """The text of a cell that was stored as a number, so that its decimal mark is a point."""


class PercentText(NumberText):
    """The same for a cell that a workbook shows as a percentage: 0.5 for 50%."""


@dataclass(frozen=True)
class Table:
    """`source` names the table in errors, and paths in its cells are relative to `folder`.

    With no `folder`, as for an upload, no such path may be opened.
    `body` gives the rows under the header afresh each time, so that none is held as text.
    `header_line` is the header's row number, or None if it cannot be a row of data instead.
    """

    source: str
    folder: Path | None
    header: list[str]
    body: Callable[[], Iterable[Row]]
    delimiter: str = ""
    header_line: int | None = None
    has_header: bool = True

    def __iter__(self) -> Iterator[Row]:
        """The rows, each with at least as many cells as the header."""
        for line, cells in self.ragged_rows():
            yield line, cells + [""] * (len(self.header) - len(cells))

    def ragged_rows(self) -> Iterator[Row]:
        """The rows as they are in the file, but for those that are empty or repeat the header."""
        for line, cells in self.body():
            if all(map(is_empty, cells)):
                continue
            first = cells[0].lstrip("# ") if self.delimiter and self.has_header else None
            if first != self.header[0] or cells[1:] != self.header[1:]:
                yield line, cells

    def sample(self, column: int) -> list[Any]:
        """A column's first cells."""
        return [cells[column] for _, cells in self._first_rows]

    def without_header(self) -> "Table":
        """The table with its header as the first row, and with positions from 1 for names."""
        first = (self.header_line or 0, self.header)
        return replace(
            self,
            header=[str(column + 1) for column in range(len(self.header))],
            body=lambda: chain([first], self.body()),
            has_header=False,
        )

    def error(self, line: int, column: int, cause: str) -> ValueError:
        """An error that says where it is."""
        return ValueError(f"{self.source}, row {line}, column {self.name_of(column)}: {cause}")

    def encoding_hint(self, text: str) -> str:
        """The end of a message about text that a wrong encoding may have garbled."""
        may_be_garbled = self.delimiter and not text.isascii()
        return " (if that looks garbled, give --encoding)" if may_be_garbled else ""

    def name_of(self, column: int) -> str:
        """What to call a column in a message."""
        name = self.header[column] if self.has_header else ""
        return repr(name or column + 1)

    def column(self, name: str) -> int | None:
        """The column with this name in any letter case; failing that, with a unit or a prefix."""
        key = header_key(name)
        exact, loose = self._columns_by_key
        columns = exact.get(key) or exact.get(key.lstrip("# ")) or loose.get(key)
        if columns and len(columns) > 1:
            found = " and ".join(f"{self.header[at]!r} (position {at + 1})" for at in columns[:4])
            raise ValueError(
                f"{self.source}: {len(columns)} columns are named {name!r}: {found}. Say which "
                f"is meant, as in --columns {name}={columns[0] + 1}"
            )
        return columns[0] if columns else None

    @cached_property
    def _first_rows(self) -> list[Row]:
        return list(islice(self, min(_SAMPLE_ROWS, MAX_COLUMNS // max(len(self.header), 1))))

    @cached_property
    def _columns_by_key(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        for column, key in enumerate(map(header_key, self.header)):
            if key:
                exact.setdefault(key, []).append(column)
            if (bare := _OPTUNA_PREFIX.sub("", _UNIT.sub("", key))) != key:
                loose.setdefault(bare, []).append(column)
        return exact, loose


def is_empty(cell: object) -> bool:
    """Whether a cell holds nothing at all."""
    return isinstance(cell, str) and not cell


def stated_unit(heading: str) -> str | None:
    """What stands in brackets at the end of a heading."""
    return found[1][1:-1].strip() if (found := _UNIT.search(heading)) else None


def listed(names: Sequence[str]) -> str:
    """Names for a message."""
    shown = ", ".join(f"{name!r:.40}" for name in names[:_LISTED_NAMES])
    return shown + ", ..." * (len(names) > _LISTED_NAMES)


def row_ranges(lines: Sequence[int]) -> str:
    """Rising row numbers for a message, such as 2-5, 9."""
    runs: list[list[int]] = []
    for line in lines:
        if runs and line == runs[-1][1] + 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    shown = (str(a) if a == b else f"{a}-{b}" for a, b in runs[:_LISTED_NAMES])
    return ", ".join(shown) + ", ..." * (len(runs) > _LISTED_NAMES)
