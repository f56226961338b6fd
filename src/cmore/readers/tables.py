"""A header and rows of cells, wherever they came from."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from cmore.problem.variables import header_key

MAX_ROWS = 500_000
MAX_COLUMNS = 1_010_000  # the largest context, and room for the rest
MAX_HEADER_ROW = 50  # how far down the header may be
_UNIT = re.compile(r"\s*(\[[^\[]*\]|\([^(]*\))$")
_OPTUNA = re.compile(r"^(params|user_attrs)_")

Row: TypeAlias = tuple[int, list[Any]]  # its number in the file, and its cells


class NumberText(str):
    """The text of a number that was stored as a number, so its decimal mark is a point."""


@dataclass(frozen=True)
class Table:
    """`source` names the table in errors, and paths in its cells are relative to `folder`.

    `body` gives the rows under the header afresh each time, so that none is held as text.
    """

    source: str
    folder: Path
    header: list[str]
    body: Callable[[], Iterable[Row]]
    delimiter: str = ""

    def __iter__(self) -> Iterator[Row]:
        width = max(i for i, name in enumerate(self.header) if name) + 1
        for line, cells in self.body():
            if not any(not isinstance(cell, str) or cell for cell in cells):
                continue
            first = cells[0].lstrip("# ") if self.delimiter else None
            if first == self.header[0] and cells[1:] == self.header[1:]:
                continue  # logs joined end to end repeat their header
            if (self.delimiter and len(cells) < width) or any(cells[width:]):
                raise ValueError(
                    f"{self.source}, row {line}: expected {width} cells, as in the header, got "
                    f"{len(cells)} (is the row cut short, or is a decimal comma unquoted?)"
                )
            yield line, cells[:width] + [""] * (width - len(cells))

    def error(self, line: int, column: int, cause: str) -> ValueError:
        """An error that says where it is."""
        where = f"row {line}, column {self.header[column] or column + 1!r}"
        return ValueError(f"{self.source}, {where}: {cause}")

    def column(self, name: str) -> int | None:
        """The column with this name in any letter case; failing that, with a unit or a prefix."""
        key = header_key(name)
        exact, loose = self._places
        columns = exact.get(key) or exact.get(key.lstrip("# ")) or loose.get(key) or [None]
        if len(columns) > 1:
            raise ValueError(f"{self.source}: {len(columns)} columns are named {name!r}")
        return columns[0]

    @cached_property
    def _places(self) -> tuple[dict[str, list[Any]], dict[str, list[Any]]]:
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        for column, key in enumerate(map(header_key, self.header)):
            if key:
                exact.setdefault(key, []).append(column)
            if (bare := _OPTUNA.sub("", _UNIT.sub("", key))) != key:
                loose.setdefault(bare, []).append(column)
        return exact, loose


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message."""
    return ", ".join(f"{name!r:.40}" for name in names[:most]) + ", ..." * (len(names) > most)
