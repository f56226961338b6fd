"""Rows that are not rollouts: units under the header, and totals at the foot."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from cmore.readers.statuses import parse_status
from cmore.readers.tables import Row, Table

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|average|avg|mean|median|min|max|std|stdev|count|summe|gesamt):?"
)
_NUMERIC = re.compile(r"\W*\d[\d\W]*(e\W?\d+)?|\W?(nan|inf)", re.I)


def data_rows(table: Table, notes: list[str], choices: Sequence[int]) -> Iterator[Row]:
    """The rollouts' rows. Each other row gets a note. A cell under `choices` is never a label."""
    held: list[tuple[str, Row]] = []  # rows that are totals if no rollout comes after them
    uses = Counter[str]()
    for i, row in enumerate(table):
        line, cells = row
        words = (cell.casefold() if isinstance(cell, str) else "0" for cell in cells)
        if i == 0 and not any(_NUMERIC.fullmatch(word) or parse_status(word) for word in words):
            notes.append(f"row {line} has no numbers, and is taken for units: left out")
            continue
        at, first = next((at, c) for at, c in enumerate(cells) if not isinstance(c, str) or c)
        if isinstance(first, str) and at not in choices and _SUMMARY.fullmatch(first.casefold()):
            uses[first] += 1
            held.append((first, row))
            continue
        yield from (row for _, row in held)
        held.clear()
        yield row
    for label, row in held:
        if uses[label] > 1:  # a word of the log's own, such as a mode
            yield row
        else:
            notes.append(f"row {row[0]} is taken for a summary ({label}): left out")
