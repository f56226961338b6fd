"""The answers as rows of words, for a terminal or a page."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from rich.cells import cell_len, set_cell_size

from cmore.answers.estimate import Estimate
from cmore.answers.learning import Learning
from cmore.answers.outcomes import OutcomeReport
from cmore.answers.settings import Setting, Settings, Table
from cmore.answers.stopping import Stopping
from cmore.answers.wording import counted, label, listed, verbatim

MIN_TRIALS = 20  # failed ones included; with fewer, the intervals do not hold
TOO_EARLY = f"It is too early to say how it is going: that takes {MIN_TRIALS} trials."
OUTCOMES = "Outcomes"
LEARNING = "Is it learning?"
SETTINGS = "What should I set?"
STOPPING = "Should I stop?"
INTERVALS = "Ranges in brackets should hold the truth nine times in ten."
# So that all of it fits a terminal:
WIDTH = 88  # characters
ROWS_ALONG_NUMBER = 3  # low, middle and high
MAX_ROWS = 12  # in all tables together
MAX_PARAMS = 12  # columns, which go on in further blocks if they are too wide for one
_INDENT = "  "


def cells(
    table: Table, score: str, units: Mapping[str, str], rows_along_number: int
) -> list[list[str]]:
    """A heading, and then every choice, or a few rows along a number for each split."""
    rows = []
    for _, group in groupby(table.rows, lambda row: row.context.get(table.split or "")):
        own = list(group)
        places = (
            round(i * (len(own) - 1) / (rows_along_number - 1)) for i in range(rows_along_number)
        )
        rows += own if table.kind == "choice" else [own[i] for i in dict.fromkeys(places)]
    names = [*rows[0].context, *list(rows[0].printed)[:MAX_PARAMS]]
    heading = [label(name, units.get(name)) for name in names]
    heading += [f"expected {label(name, units.get(name))}" for name in _expected(rows[0], score)]
    return [heading] + [
        [
            *map(verbatim, row.context.values()),
            *list(row.printed.values())[:MAX_PARAMS],
            *map(str, _expected(row, score).values()),
        ]
        for row in rows
    ]


def _expected(row: Setting, score: str) -> dict[str, Estimate]:
    """The outcomes that have goals say more than a score that adds them up."""
    return row.outcomes or ({score: row.reward} if row.reward else {})


def other_params(settings: Settings) -> str:
    """Where to find the parameters that the tables have no room for, if there are any."""
    more = len(settings.tables[0].rows[0].printed) - MAX_PARAMS
    return f"`cmore predict` gives the other {counted(more, 'parameter')} too. " * (more > 0)


def outcome_lines(report: OutcomeReport) -> Iterator[str]:
    """Each outcome against its target and limits, for a terminal."""
    yield from (OUTCOMES, _wrapped(report.text))
    yield from (_wrapped(f"WARNING: {warning}") for warning in report.warnings)
    yield from ("", *_aligned(report.cells))


def answer_lines(
    learning: Learning, settings: Settings, stopping: Stopping, score: str, units: Mapping[str, str]
) -> Iterator[str]:
    """The three questions and their answers, for a terminal."""
    yield from (LEARNING, _wrapped(learning.text))
    yield from (_wrapped(f"WARNING: {warning}") for warning in learning.warnings)
    yield from ("", SETTINGS, _wrapped(settings.text))
    if settings.tables:
        yield from _table_lines(settings, score, units)
    yield from ("", STOPPING, _wrapped(stopping.text))


def _table_lines(settings: Settings, score: str, units: Mapping[str, str]) -> Iterator[str]:
    """The strongest tables, and where to find the rest."""
    room, left_out = MAX_ROWS, []
    for table in settings.tables:
        heading, *rows = cells(table, score, units, ROWS_ALONG_NUMBER)
        if len(rows) <= room or room == MAX_ROWS:
            for block in _blocks([heading, *rows[:room]], len(table.rows[0].context)):
                yield from ("", *block)
        if len(rows) > room:
            left_out.append(str(table.variable))
        room -= len(rows)
    rest = f"`cmore report` has the rest, by {listed(left_out)}. " if left_out else ""
    if closing := rest + other_params(settings) + settings.exploring_text:
        yield from ("", _wrapped(closing))


def _blocks(rows: list[list[str]], n_keys: int) -> Iterator[list[str]]:
    """A table's lines, in blocks of the columns that fit. Each starts with the first `n_keys`."""

    def lines(first: int, end: int) -> list[str]:
        return _aligned([row[:n_keys] + row[first:end] for row in rows])

    first = n_keys
    for end in range(n_keys + 1, len(rows[0]) + 1):
        if end == len(rows[0]) or max(map(cell_len, lines(first, end + 1))) > WIDTH:
            yield lines(first, end)
            first = end


def _wrapped(text: str) -> str:
    return textwrap.fill(text, WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines whose columns line up, also where a letter is two cells wide."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    return [(_INDENT + "  ".join(map(set_cell_size, row, widths))).rstrip() for row in rows]
