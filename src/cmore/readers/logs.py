"""Tables of rollouts, demonstrations and photographs, as a study takes them."""

import math
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.problem.contexts import is_file
from cmore.problem.readings import header_key
from cmore.problem.variables import Sensor
from cmore.readers.column_names import ColumnNames
from cmore.readers.columns import ColumnFinder, Columns
from cmore.readers.images import to_context
from cmore.readers.labels import Label, exported_label, label_of, utc_text
from cmore.readers.non_data_rows import data_rows
from cmore.readers.numbers import is_blank
from cmore.readers.results import NO_RESULT, ResultReader
from cmore.readers.rows import RowReader
from cmore.readers.sources import read_table
from cmore.readers.tables import Row, Table
from cmore.readers.vector_files import read_vector_file
from cmore.readers.writers import unescaped

MAX_DEMO_VALUES = 20_000_000  # rows times context values: demonstrations are fitted all at once
_NO_CELLS: Mapping[int, Any] = {}  # shared by the rows of a long log


class Rollout(NamedTuple):
    """A failed one has a reward of NaN, and None for a context or parameters that its row lacks.

    Where outcomes alone are told, a completed one has a reward of None.
    """

    context: Any
    params: Any
    reward: Any
    outcomes: Any = None


class Origin(NamedTuple):
    """A rollout's row number and label, and its times if the table has them as an export does.

    A row without `has_result` is taken as failed for the lack of one.
    """

    line: int
    label: Label
    asked_at: str | None = None
    told_at: str | None = None
    note: str | None = None
    has_result: bool = True


class Source(NamedTuple):
    """A table that was found in a file or a DataFrame, how to read it, and notes on that choice."""

    table: Table
    finder: ColumnFinder
    decimal: str | None
    former_choices: Mapping[str, Mapping[Any, Any]]
    notes: list[str]


class Log:
    """A table's rollouts, which iterating gives. All but its files is read and checked at once.

    `origins` has one entry for each rollout, and `notes` say what was assumed or left out.
    """

    def __init__(self, source: Source, problem: Problem, demos: bool) -> None:
        table, columns = source.table, source.finder.find(source.table)
        self._table, self.problem, self._columns = table, problem, columns
        self.name, self.notes = table.source, list(columns.notes)
        self.context_names = columns.context.new_names or problem.context_names
        self.origins: list[Origin] = []
        # Each row's numbers, its reward, and by column the cells of its picture and whole vectors.
        self._rows: list[tuple[Array, float | None, Mapping[int, Any]]] = []
        self._reader = RowReader(
            table, problem, columns, source.decimal, source.former_choices, self.notes
        )
        self._label_columns = _named(table, columns.labels)
        results = ResultReader(table, problem, columns, self._reader.numbers, demos)
        kept = ("completed",) if demos else ("completed", "failed", NO_RESULT)
        counts = Counter[str]()
        for row in data_rows(table, self._reader.used, self.notes):
            status, reward = results.read(row)
            counts[status] += 1
            if status in kept:
                self._keep(row, status, reward)
        self._report(counts, demos)
        self.notes += source.notes

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Rollout]:
        return (self.rollout(i, self.problem.array_shapes) for i in range(len(self)))

    def rollout(self, i: int, shapes: Sequence[tuple[int, ...]]) -> Rollout:
        """One rollout, with its pictures, if the table gives any, read at these sizes."""
        problem, (vector, reward, cells) = self.problem, self._rows[i]
        params, array, readings, outcomes = self._reader.split(vector)
        line, named = self.origins[i].line, problem.named_readings(readings)
        pictures, context = self._columns.context.pictures, None
        lacks_context = (
            np.isnan(array).any()
            or any(column not in cells for column in pictures)
            or any(sensor.required and named[sensor.name] is None for sensor in problem.sensors)
        )
        if not lacks_context:
            arrays = [] if pictures else problem.arrays(array)
            for column, shape in zip(pictures, shapes, strict=False):
                read = partial(to_context, shape=shape, eight_bit=problem.eight_bit)
                arrays.append(self._from_cell(line, column, cells[column], read))
            for sensor in problem.sensors if cells else ():
                if (at := self._columns.context.whole_vectors.get(sensor.name, -1)) in cells:
                    named[sensor.name] = self._vector(line, at, cells[at], sensor)
            frames = dict(zip(problem.frames, arrays, strict=False))
            context = arrays[0] if problem.has_bare_context else frames | named
        return Rollout(
            context,
            None if np.isnan(params).any() else params,
            reward,
            None if reward is not None and np.isnan(outcomes).all() else outcomes,
        )

    def _keep(self, row: Row, status: str, reward: float) -> None:
        (line, cells), context, completed = row, self._columns.context, status == "completed"
        columns = (*context.pictures, *context.whole_vectors.values())
        whole = {at: cells[at] for at in columns if not is_blank(cells[at])}
        for column in (at for at in context.pictures if at not in whole and completed):
            raise self._table.error(line, column, "expected a picture's path, got none")
        told = None if completed and not self.problem.has_reward else reward
        self._rows.append((self._reader.read(row, completed), told, whole or _NO_CELLS))
        asked_at, told_at = (
            None if at is None else utc_text(str(cells[at])) for at in self._columns.times
        )
        if self._columns.source is None:
            label = label_of((name, cells[at]) for name, at in self._label_columns.items())
        else:
            label = exported_label(str(cells[self._columns.source]), told_at)
        note = note_of(cells, self._columns)
        self.origins.append(Origin(line, label, asked_at, told_at, note, status != NO_RESULT))

    def _report(self, counts: Counter[str], demos: bool) -> None:
        """Refuse a table with nothing to learn from, and note the rows that were not completed."""
        result = "reward" if self.problem.has_reward else "outcome"
        is_export = self._columns.source is not None and not demos  # which may have no result yet
        if (not self._rows or counts[NO_RESULT] == counts.total()) and not is_export:
            got = f"no {result} in any" if counts[NO_RESULT] else "none"
            raise ValueError(f"{self.name}: expected finished rows under the header, got {got}")
        fate = "left out" if demos else "taken as failed trials"
        fates = {
            f"failed or have no {result}: {fate}": counts["failed"] + counts[NO_RESULT],
            "are pending or running: left out": counts["unfinished"],
            "were dropped: left out": counts["dropped"],
        }
        self.notes += [f"{n} row(s) {what}" for what, n in fates.items() if n]

    def _vector(self, line: int, column: int, cell: Any, vector: Sensor) -> Array:
        if is_file(cell):
            return self._from_cell(line, column, cell, partial(read_vector_file, vector=vector))
        try:
            return vector.read(cell)
        except ValueError as error:
            raise self._table.error(line, column, str(error)) from None

    def _from_cell(self, line: int, column: int, cell: Any, read: Callable[[Any], Array]) -> Array:
        """What `read` makes of a cell, in which text is a path from the table's folder."""
        source, hint = cell, ""
        try:
            if isinstance(cell, str):
                if self._table.folder is None:
                    raise ValueError(f"expected no file's name in an upload, got {cell!r:.60}")
                forms = (unicodedata.normalize(form, cell) for form in ("NFC", "NFD"))
                spellings = (cell, *(form.replace("\\", "/") for form in forms))
                paths = [self._table.folder / spelling for spelling in spellings]
                hint = self._table.encoding_hint(cell)
                source = next(filter(Path.is_file, paths), paths[0])
            return read(source)
        except (OSError, ValueError) as error:
            raise self._table.error(line, column, f"{error}{hint}") from None


def open_source(
    given: Any,
    problem: Problem,
    *,
    rewards: bool,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Iterable[str] | Mapping[str, str] | None = None,
    former_names: Mapping[str, Sequence[str]] | None = None,
    former_choices: Mapping[str, Mapping[Any, Any]] | None = None,
) -> Source:
    """Find the table in a file or a DataFrame: of rollouts with `rewards`, else of demonstrations.

    The last two arguments let a log that was written before a study's renames be read after them.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal: expected '.' or ',', got {decimal!r}")
    finder = ColumnFinder(problem, rewards, ColumnNames(problem, columns or (), former_names or {}))
    table, notes = read_table(given, finder, encoding)
    return Source(table, finder, decimal, former_choices or {}, notes)


def read_log(given: Any, problem: Problem, *, rewards: bool, **options: Any) -> Log:
    """Read the table that `open_source` finds with these arguments."""
    log = Log(open_source(given, problem, rewards=rewards, **options), problem, not rewards)
    if not rewards and len(log) * math.prod(problem.stored_shape) > MAX_DEMO_VALUES:
        raise ValueError(
            f"{log.name}: expected at most {MAX_DEMO_VALUES:,} context values in "
            "demonstrations: use fewer rows, or a smaller context"
        )
    return log


def read_photographs(folder: Path, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The frames and ball positions listed in a folder's one table: image, x, y, z."""
    tables = sorted(p for p in folder.iterdir() if p.suffix.lower() in (".csv", ".tsv", ".xlsx"))
    tables = [p for p in tables if p.suffix.lower() != ".xlsx"] or tables
    if len(tables) != 1:
        raise ValueError(f"{folder}: expected one .csv table of image, x, y, z, got {len(tables)}")
    problem = replace(Problem.plain(3, shape, ("x", "y", "z")), eight_bit=True)
    rows = list(read_log(tables[0], problem, rewards=False))
    return np.array([row.context for row in rows], float), np.array([row.params for row in rows])


def note_of(cells: Sequence[Any], columns: Columns) -> str | None:
    """A row's note, without the apostrophe that an export puts before a sign."""
    return None if columns.note is None else unescaped(str(cells[columns.note])) or None


def _named(table: Table, columns: Sequence[int]) -> dict[str, int]:
    """Columns by their names, or by their positions where they have none."""
    return {header_key(table.header[at]) or str(at + 1): at for at in columns}
