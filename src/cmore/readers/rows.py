"""The parameters, context and outcomes in one row of a table."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import MAX_MAGNITUDE, Array
from cmore.problem import Problem
from cmore.problem.readings import choice_key, context_reading
from cmore.problem.values import unusable
from cmore.problem.variables import Sensor
from cmore.readers.columns import Columns
from cmore.readers.labels import period
from cmore.readers.non_data_rows import UsedColumns
from cmore.readers.numbers import LARGEST_FRACTION, NumberReader, is_blank, is_number, number
from cmore.readers.statuses import parse_status
from cmore.readers.tables import Row, Table, is_empty


class RowValues(NamedTuple):
    """One row's values, with NaN for each that is missing. A choice is its position."""

    params: Array
    array: Array
    readings: Array
    outcomes: Array


class RowReader:
    """Reads each row into one vector: its numeric cells, and then its choices.

    `former_choices` gives, for a sensor's name, today's choice for each former spelling.
    """

    def __init__(
        self,
        table: Table,
        problem: Problem,
        columns: Columns,
        decimal: str | None,
        former_choices: Mapping[str, Mapping[Any, Any]],
        notes: list[str],
    ) -> None:
        self._table, self._columns, self._former_choices = table, columns, former_choices
        context = columns.context
        pairs = zip(columns.params, problem.parameters, strict=True)
        self._parameters = {column: p for column, p in pairs if column is not None}
        self._sensors = dict(zip(context.sensors, problem.sensors, strict=False))
        self._choices = {column: s for column, s in self._sensors.items() if s.choices}
        readings = [column for column in self._sensors if column not in self._choices]
        outcomes = [column for column in columns.outcomes if column is not None]
        self._numeric = [*self._parameters, *context.array, *readings, *outcomes]
        self._context = {*context.array, *readings}
        self._required = {*self._parameters, *context.array}
        self._required |= {column for column in readings if self._sensors[column].required}

        # Where each part of `RowValues` is in the vector. The last entry is always NaN.
        at: dict[int | None, int] = {
            column: i for i, column in enumerate([*self._numeric, *self._choices])
        }
        parts = (columns.params, context.array, context.sensors, columns.outcomes)
        self._indices: list[Array] = [
            np.array([at.get(column, -1) for column in part], np.intp) for part in parts
        ]
        self._fixed = np.array(
            [math.nan if p.value is None else p.value for p in problem.parameters]
        )

        numeric = self._numeric + ([] if columns.reward is None else [columns.reward])
        self.numbers = NumberReader(table, numeric, decimal, _in_percent(problem, columns), notes)
        self.used = UsedColumns(dict.fromkeys(columns.used), set(numeric), self._holds_value)

    def read(self, row: Row, completed: bool) -> Array:
        """The row's vector. A rollout that was not `completed` may lack any value."""
        line, cells = row
        values = self.numbers.plain([cells[column] for column in self._numeric])
        if values is None:
            values = np.array([self._number(row, column) for column in self._numeric])
        for i in np.flatnonzero(~(np.abs(values) <= MAX_MAGNITUDE)).tolist():
            column = self._numeric[i]
            if math.isinf(values[i]) and column in self._columns.outcomes:
                continue  # a reading over range, which the study compares with its limits
            if completed and (column in self._required or not math.isnan(values[i])):
                got = "an empty cell" if is_empty(cells[column]) else repr(cells[column])
                raise self._table.error(line, column, f"expected a finite number, got {got}")
            values[i] = math.nan
        for i, (column, parameter) in enumerate(self._parameters.items()):
            if parameter.log and (cause := unusable(parameter, float(values[i]), logged=True)):
                if completed:
                    raise self._table.error(line, column, cause)
                values[i] = math.nan
        choices = [self._choice(row, column) for column in self._choices]
        return np.concatenate([values, choices, [math.nan]])

    def split(self, vector: Array) -> RowValues:
        """The parts of a vector that `read` gave. A fixed parameter needs no column."""
        params, *rest = (vector[indices] for indices in self._indices)
        return RowValues(np.where(self._indices[0] < 0, self._fixed, params), *rest)

    def _number(self, row: Row, column: int) -> float:
        value, cell = self.numbers.read(row, column), row[1][column]
        if value is not None:
            return value
        if column in self._columns.outcomes and parse_status(cell) == "failed":
            return math.nan
        if column in self._context and isinstance(cell, str) and period(cell):
            try:
                return context_reading("", cell)
            except ValueError as error:
                raise self._table.error(row[0], column, str(error).removeprefix(": ")) from None
        raise self.numbers.error(row, column)

    def _choice(self, row: Row, column: int) -> float:
        sensor, cell = self._choices[column], str(row[1][column])
        try:
            return self._position(sensor, cell)
        except ValueError as error:
            if cell.startswith("="):
                raise self.numbers.error(row, column) from None
            cause = str(error).partition("': ")[2] + self._table.encoding_hint(cell)
            raise self._table.error(row[0], column, cause) from None

    def _position(self, sensor: Sensor, cell: str) -> float:
        """A cell's place among the choices, in any of the ways that a table may spell it."""
        spellings = [cell, cell.removeprefix("'")]  # an export marks -5 as text with an apostrophe
        if self.numbers.decimal == "," and number(cell, ",") is not None:
            spellings.append(cell.replace(",", "."))
        keys = list(map(choice_key, spellings))
        former = self._former_choices.get(sensor.name, {})
        spellings += [choice for old, choice in former.items() if choice_key(old) in keys]
        for spelling in spellings:
            with suppress(ValueError):
                return sensor.read(spelling)
        return math.nan if is_blank(cell) else sensor.read(cell)

    def _holds_value(self, column: int, cell: Any) -> bool:
        if column in self._choices:
            with suppress(ValueError):
                return not math.isnan(self._position(self._choices[column], str(cell)))
            return False
        if not isinstance(cell, str) or is_number(cell) or parse_status(cell):
            return True
        if column == self._columns.context.picture:
            return "." in cell
        return cell.startswith("=") or period(cell) is not None


def _in_percent(problem: Problem, columns: Columns) -> set[int]:
    """The columns whose range, target or limit in the problem is too large for a fraction."""
    declared: list[tuple[object, ...]] = [
        (p.low, p.high, p.start, p.value) for p in problem.parameters
    ]
    declared += [(spec.min, spec.max, spec.target) for spec in problem.outcome_specs]
    return {
        column
        for column, values in zip([*columns.params, *columns.outcomes], declared, strict=False)
        if column is not None
        and any(isinstance(v, int | float) and LARGEST_FRACTION < abs(v) < math.inf for v in values)
    }
