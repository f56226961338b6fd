"""The answers as rows of words, for a terminal or a page."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from itertools import groupby

from cmore.answers.figures import column, counted, listed
from cmore.answers.learning import Learning
from cmore.answers.settings import Settings, Table
from cmore.answers.stopping import Stopping

MIN_ROLLOUTS = 20  # failed ones included; with fewer, the intervals do not hold
TOO_EARLY = f"It is too early to say how it is going: that takes {MIN_ROLLOUTS} rollouts."
LEARNING = "Is it learning?"
SETTINGS = "What should I set?"
STOPPING = "Should I stop?"
INTERVALS = "Ranges in brackets should hold the truth nine times in ten."
WIDTH, ROWS, MOST_PARAMS = 88, 3, 6  # in a terminal
_INDENT = "  "


def cells(
    table: Table, settings: Settings, score: str, rows: int, most_params: int
) -> list[list[str]]:
    """A heading, and then up to `rows` rows for each choice. Fixed parameters are left out."""
    chosen = []
    for _, group in groupby(table.rows, lambda row: row.context.get(table.split or "")):
        own = list(group)
        is_choice = table.kind == "choice"
        places = (round(i * (len(own) - 1) / (rows - 1)) for i in range(rows))
        chosen += own if is_choice else [own[i] for i in dict.fromkeys(places)]
    first = chosen[0]
    columns = [[name, *column([row.context[name] for row in chosen])] for name in first.context]
    for name in list(settings.exploring or ())[:most_params]:
        columns.append([name, *column([row.params[name] for row in chosen])])
    if first.reward is not None:
        columns.append([f"expected {score}", *(str(row.reward) for row in chosen)])
    return [list(row) for row in zip(*columns, strict=True)]


def exploring(settings: Settings, most_params: int) -> str:
    """What is still being explored, and where to find the parameters that do not fit."""
    ranges = (
        f"{name} = {' to '.join(dict.fromkeys(column(ends)))}"
        for name, ends in (settings.exploring or {}).items()
    )
    typical, tables = settings.typical or {}, settings.tables
    names = dict.fromkeys(name for table in tables for name in (table.split, table.variable))
    values = [f"{name} = {column([typical[name]])[0]}" for name in names if name in typical]
    where = " for a typical frame" * (tables[0].kind == "trials")
    where += f" at {listed(values)}" if values else ""
    more = len(settings.exploring or ()) - most_params
    rest = f"`cmore predict` gives the other {counted(more, 'parameter')} too. " * (more > 0)
    return f"{rest}Still being explored{where}: {listed(ranges, most_params + 1)}."


def plain(
    learning: Learning, settings: Settings, stopping: Stopping, score: str, notes: Sequence[str]
) -> str:
    """All three, for a terminal."""
    lines = [LEARNING, _wrapped(learning.text)]
    lines += [_wrapped(f"WARNING: {warning}") for warning in learning.warnings]
    lines += ["", SETTINGS, _wrapped(settings.text)]
    for table in settings.tables:
        lines += ["", *_aligned(cells(table, settings, score, ROWS, MOST_PARAMS))]
    if settings.tables:
        lines += ["", _wrapped(exploring(settings, MOST_PARAMS))]
    lines += ["", STOPPING, _wrapped(stopping.text), ""]
    return "\n".join(lines + [textwrap.fill(note, WIDTH) for note in (*notes, INTERVALS)])


def _wrapped(text: str) -> str:
    return textwrap.fill(text, WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, each)) for each in zip(*rows, strict=True)]
    return [(_INDENT + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]
