"""A run sheet that has come back: what each row says of the trial that it names."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.readers.columns import CODE_COLUMN
from cmore.readers.exports import Trial
from cmore.readers.logs import Log, Source, note_of, open_source
from cmore.readers.non_data_rows import data_rows
from cmore.readers.numbers import is_blank, number
from cmore.readers.results import NO_RESULT, ResultReader
from cmore.readers.rows import RowReader
from cmore.readers.run_sheet import code_of, sheet_problem
from cmore.readers.tables import Row, Table, row_ranges

Asked = Callable[[int], Trial | None]  # the trial of this number, if the study has asked for one

_SAME_SETTING = 0.01  # relative: how near a row with no code must be to its trial's parameters
_AS_NEW = f"To add the row as a new trial, empty its cells 'trial' and {CODE_COLUMN!r}"


class Entry(NamedTuple):
    """A row that names a trial. Each value that it does not give is NaN.

    `status` is "completed", "failed", or None while the row has no result.
    """

    line: int
    trial: int
    status: str | None
    reward: float
    params: Array
    readings: Array
    outcomes: Array
    note: str | None


class FilledSheet:
    """The `entries` of a sheet, and as a log of `others` any finished rows added to it."""

    def __init__(self, source: Source, problem: Problem, asked: Asked) -> None:
        table = source.table
        self.problem, self.name, self.notes = problem, table.source, list(source.notes)
        self.entries: list[Entry] = []
        numbers = _trial_numbers(table, asked)
        shown = sheet_problem(problem)
        shown = replace(shown, parameters=tuple(p._replace(value=None) for p in shown.parameters))
        columns = source.finder.find_in_sheet(table, shown)
        self.notes += columns.notes
        reader = RowReader(table, shown, columns, source.decimal, source.former_choices, self.notes)
        results = ResultReader(table, shown, columns, reader.numbers, demos=False)
        added, unfinished = [], []
        for row in data_rows(table, reader.used, self.notes):
            (line, cells), (status, reward) = row, results.read(row)
            told = status if status in ("completed", "failed") else None
            if line in numbers:
                params, _, readings, outcomes = reader.split(reader.read(row, needs_all=False))
                note = note_of(cells, columns)
                values = (reward, params, readings, outcomes, note)
                self.entries.append(Entry(line, numbers[line], told, *values))
            elif told:
                added.append(row)
            elif status == NO_RESULT:
                unfinished.append(line)
        if unfinished:
            self.notes.append(f"row(s) {row_ranges(unfinished)} have no trial or result: left out")
        if not (self.entries or added):
            raise ValueError(f"{self.name}: expected a run sheet's rows under the header, got none")
        self.others = None
        if added:
            rest = source._replace(table=replace(table, body=lambda: added), notes=[])
            self.others = Log(rest._replace(decimal=reader.numbers.decimal), problem, demos=False)
            self.notes += [note for note in self.others.notes if note not in self.notes]

    def __len__(self) -> int:
        return len(self.entries) + len(self.others or ())


def read_results(
    given: Any, problem: Problem, asked: Asked, *, only_sheet: bool = False, **options: Any
) -> Log | FilledSheet:
    """Read a file or a DataFrame as a run sheet if it is one, and else as `read_log` does.

    A table that has lost the column of codes still is one if its trials wait with its settings.
    With `only_sheet`, as for an upload, a log is refused and no file that a cell names is opened.
    """
    source = open_source(given, problem, rewards=True, **options)
    if only_sheet:
        source = source._replace(table=replace(source.table, folder=None))
    if source.table.column(CODE_COLUMN) is not None:
        return FilledSheet(source, problem, asked)
    if _names_pending_trials(source.table, asked):
        with suppress(ValueError):  # which reading it as a log explains
            sheet = FilledSheet(source, problem, asked)
            fits = [_has_setting(entry, asked(entry.trial)) for entry in sheet.entries]
            if 2 * sum(fits) > len(fits):
                return sheet
    if only_sheet:
        raise ValueError(
            f"{source.table.source}: expected a run sheet, which has the column {CODE_COLUMN!r}. "
            "A log is imported with `cmore import`"
        )
    return Log(source, problem, demos=False)


def _trial_numbers(table: Table, asked: Asked) -> dict[int, int]:
    """By row, the trial that it names. Refuses one that is of another study, or there twice."""
    column, codes = table.column("trial"), table.column(CODE_COLUMN)
    if column is None:
        raise ValueError(f"{table.source}: expected a run sheet's column 'trial', got none")
    lines: dict[int, int] = {}
    for row in table:
        line, cells = row
        code = None if codes is None or is_blank(cells[codes]) else str(cells[codes])
        if (named := _whole_number(row, column)) is None:
            if code is not None and code.startswith("T"):
                raise table.error(line, column, f"expected the number of the trial {code}")
            continue
        if codes is not None and (cause := _code_mismatch(named, code, asked(named))):
            raise table.error(line, codes, cause)
        if lines.setdefault(named, line) != line:
            cause = f"trial {named} is in row {lines[named]} too. {_AS_NEW}"
            raise table.error(line, column, cause)
    return {line: named for named, line in lines.items()}


def _code_mismatch(named: int, code: str | None, trial: Trial | None) -> str | None:
    if code is None:
        return f"expected the code that the sheet had for trial {named}, got none. {_AS_NEW}"
    if not re.fullmatch(f"t{named}-[0-9a-f]+", code.casefold()):
        return (
            f"{code!r:.40} is not the code of trial {named}: was either cell changed, or were only "
            "some of the columns sorted?"
        )
    if trial is None or code.casefold() != code_of(trial).casefold():
        return (
            f"this is a run sheet of another study, as this one never asked for the trial {code}. "
            f"To import its rows as a log, delete its columns 'trial' and {CODE_COLUMN!r}"
        )
    return None


def _whole_number(row: Row, column: int) -> int | None:
    values = (number(row[1][column], decimal) for decimal in ".,")
    return next((int(x) for x in values if x is not None and x.is_integer()), None)


def _names_pending_trials(table: Table, asked: Asked) -> bool:
    """Whether a table that is no export numbers only trials that were asked for, and some wait."""
    columns = [at for at, name in enumerate(table.header) if name.casefold() == "trial"]
    if len(columns) != 1 or "told_at" in table.header:
        return False
    is_pending = False
    for row in table:
        if (named := _whole_number(row, columns[0])) is not None:
            if (trial := asked(named)) is None:
                return False
            is_pending |= trial.status == "pending"
    return is_pending


def _has_setting(entry: Entry, trial: Trial | None) -> bool:
    pairs = zip(entry.params, trial.params, strict=True) if trial else ()
    same = [math.isclose(a, b, rel_tol=_SAME_SETTING) for a, b in pairs if not np.isnan(a)]
    return bool(same) and all(same)
