"""The answers as rows of words, for a terminal or a page."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from itertools import groupby

from rich.cells import cell_len, set_cell_size

from cmore.answers.learning import Learning
from cmore.answers.outcomes import OutcomeReport
from cmore.answers.settings import Settings, Table
from cmore.answers.stopping import Stopping
from cmore.answers.wording import counted, listed, verbatim

MIN_ROLLOUTS = 20  # failed ones included; with fewer, the intervals do not hold
TOO_EARLY = f"It is too early to say how it is going: that takes {MIN_ROLLOUTS} rollouts."
OUTCOMES = "Outcomes"
LEARNING = "Is it learning?"
SETTINGS = "What should I set?"
STOPPING = "Should I stop?"
INTERVALS = "Ranges in brackets should hold the truth nine times in ten."
# So that all of it fits a terminal:
WIDTH = 88  # characters
ROWS_ALONG_NUMBER = 3  # low, middle and high
MAX_ROWS = 12  # in all tables together
MAX_PARAMS = 6  # columns
_INDENT = "  "


def cells(table: Table, score: str, rows_along_number: int, max_params: int) -> list[list[str]]:
    """A heading, and then every choice, or a few rows along a number for each split."""
    rows = []
    for _, group in groupby(table.rows, lambda row: row.context.get(table.split or "")):
        own = list(group)
        places = (
            round(i * (len(own) - 1) / (rows_along_number - 1)) for i in range(rows_along_number)
        )
        rows += own if table.kind == "choice" else [own[i] for i in dict.fromkeys(places)]
    names, has_score = list(rows[0].printed)[:max_params], rows[0].reward is not None
    return [[*rows[0].context, *names, *[f"expected {score}"] * has_score]] + [
        [
            *map(verbatim, row.context.values()),
            *(row.printed[name] for name in names),
            *[str(row.reward)] * has_score,
        ]
        for row in rows
    ]


def other_params(settings: Settings, max_params: int) -> str:
    """Where to find the parameters that the tables have no room for, if there are any."""
    more = len(settings.tables[0].rows[0].printed) - max_params
    return f"`cmore predict` gives the other {counted(more, 'parameter')} too. " * (more > 0)


def outcome_lines(report: OutcomeReport) -> Iterator[str]:
    """Each outcome against its target and limits, for a terminal."""
    yield from (OUTCOMES, _wrapped(report.text))
    yield from (_wrapped(f"WARNING: {warning}") for warning in report.warnings)
    yield from ("", *_aligned(report.cells))


def answer_lines(
    learning: Learning, settings: Settings, stopping: Stopping, score: str
) -> Iterator[str]:
    """The three questions and their answers, for a terminal."""
    yield from (LEARNING, _wrapped(learning.text))
    yield from (_wrapped(f"WARNING: {warning}") for warning in learning.warnings)
    yield from ("", SETTINGS, _wrapped(settings.text))
    if settings.tables:
        yield from _table_lines(settings, score)
    yield from ("", STOPPING, _wrapped(stopping.text))


def _table_lines(settings: Settings, score: str) -> Iterator[str]:
    """The strongest tables, with as many parameters as fit, and where to find the rest."""
    for n_params in range(MAX_PARAMS, 0, -1):
        tables = [_aligned(cells(t, score, ROWS_ALONG_NUMBER, n_params)) for t in settings.tables]
        if max(cell_len(line) for lines in tables for line in lines) <= WIDTH:
            break
    room, left_out = MAX_ROWS, []
    for table, (heading, *rows) in zip(settings.tables, tables, strict=True):
        if len(rows) <= room or room == MAX_ROWS:
            yield from ("", heading, *rows[:room])
        if len(rows) > room:
            left_out.append(str(table.variable))
        room -= len(rows)
    rest = f"`cmore report` has the rest, by {listed(left_out)}. " if left_out else ""
    if closing := rest + other_params(settings, n_params) + settings.exploring_text:
        yield from ("", _wrapped(closing))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines whose columns line up, also where a letter is two cells wide."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    return [(_INDENT + "  ".join(map(set_cell_size, row, widths))).rstrip() for row in rows]
