"""Tell a table's rollouts from its other rows: units, totals, remarks and unfilled forms."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from cmore.readers.numbers import is_blank, is_number
from cmore.readers.statuses import parse_status
from cmore.readers.tables import Row, Table, is_empty, row_ranges

_SUMMARY = re.compile(
    r"((grand |sub ?)?totals?|sum|average|avg|mean|median|std|stdev|count|summe|gesamt|mittelwert"
    r"|(?P<extreme>min|minimum|max|maximum)):?"
)


class UsedColumns(NamedTuple):
    """The columns that are read, those of them that hold numbers, and what else they can hold.

    `holds_value(column, cell)` says whether a cell is a value of its column, such as a choice.
    `check_units(row)` is given any row of units.
    """

    every: Collection[int]
    numeric: Collection[int]
    holds_value: Callable[[int, Any], bool]
    check_units: Callable[[Row], None]


def data_rows(table: Table, used: UsedColumns, notes: list[str]) -> Iterator[Row]:
    """The rollouts' rows, padded to the header's length. `notes` gets the others' numbers."""
    named = [column for column, name in enumerate(table.header) if name]
    width = max([*named, *used.every]) + 1
    left_out: dict[str, list[int]] = {}
    for row, kind in _classified(table, used):
        line, cells = row
        if kind == "units":
            used.check_units(row)
        if kind:
            left_out.setdefault(kind, []).append(line)
        else:
            _check_width(table, row, width, used)
            yield line, cells + [""] * (len(table.header) - len(cells))
    notes += [
        f"row(s) {row_ranges(lines)} are taken for {kind}: left out"
        for kind, lines in left_out.items()
    ]


def _classified(table: Table, used: UsedColumns) -> Iterator[tuple[Row, str | None]]:
    """Each row, and what it is if it is not a rollout."""
    # "max", or any such word in a column that is not read, may be the log's own: a mode, say. Its
    # row is a summary only at the foot of the table, and if no other row has that word.
    undecided: list[tuple[Row, str]] = []
    uses = Counter[str]()
    for i, row in enumerate(table.ragged_rows()):
        filled = ((at, cell) for at, cell in enumerate(row[1]) if not is_empty(cell))
        column, first = next(filled)
        summary = _SUMMARY.fullmatch(first.casefold()) if isinstance(first, str) else None
        is_read = column in used.every
        if summary and not (is_read and used.holds_value(column, first)):
            if is_read and not summary["extreme"]:
                yield row, "a summary"
            else:
                uses[first] += 1
                undecided.append((row, first))
        elif kind := _kind_without_values(row[1], used, is_first=i == 0):
            yield row, kind
        else:
            yield from ((earlier, None) for earlier, _ in undecided)
            undecided.clear()
            yield row, None
    yield from ((row, "a summary" if uses[word] == 1 else None) for row, word in undecided)


def _kind_without_values(cells: list[Any], used: UsedColumns, is_first: bool) -> str | None:
    """What a row is if none of the columns in use has a value. None if it has to be a rollout."""
    words = 0
    for column in used.every:
        cell = cells[column] if column < len(cells) else ""
        if (
            used.holds_value(column, cell) or cell.casefold() == "nan"
        ):  # as a program logs a failure
            return None
        words += not is_blank(cell)
    if is_first and words:
        return "units"
    is_remark = words == 1 and not any(map(is_number, cells))
    return "remarks or unfilled rows" if is_remark or not words else None


def _check_width(table: Table, row: Row, width: int, used: UsedColumns) -> None:
    """Refuse a row of text whose cells may have slipped to other columns."""
    line, cells = row
    if not table.delimiter or width <= len(cells) <= len(table.header):
        return
    if len(cells) > width:
        # An unquoted decimal comma pushes a value past the header, or into a column of remarks.
        extra = [cell for cell in cells[len(table.header) :] if cell]
        pushed = any(is_number(cell) or is_blank(cell) or parse_status(cell) for cell in extra)
        last = len(table.header) - 1
        if not extra or not (pushed or (last not in used.numeric and is_number(cells[last]))):
            return
    raise ValueError(
        f"{table.source}, row {line}: expected {width} cells, as in the "
        f"{'header' if table.has_header else 'first row'}, got {len(cells)} (is the row cut "
        "short, or is a decimal comma unquoted?)"
    )
