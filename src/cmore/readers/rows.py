"""The parameters, context and outcomes in one row of a table."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cmore._util.checks import MAX_MAGNITUDE, Array
from cmore.problem import Problem
from cmore.problem.readings import choice_key, context_reading
from cmore.problem.units import split_unit
from cmore.problem.values import unusable
from cmore.problem.variables import Parameter, Sensor
from cmore.readers.columns import Columns
from cmore.readers.labels import period
from cmore.readers.non_data_rows import UsedColumns
from cmore.readers.numbers import LARGEST_FRACTION, NumberReader, is_blank, is_number, number
from cmore.readers.statuses import parse_status
from cmore.readers.tables import Row, Table, is_empty
from cmore.readers.units import Variable, check_headings, check_unit_row

_V = TypeVar("_V")


class RowValues(NamedTuple):
    """One row's values, with NaN for each that is missing. A choice is its position."""

    params: Array
    array: Array
    readings: Array
    outcomes: Array


class RowReader:
    """Reads each row into one vector: its numeric cells, and then its choices.

    `former_choices` gives, for a variable's name, today's choice for each former spelling.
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
        each_reading = (sensor for sensor in problem.sensors for _ in range(sensor.width))
        parameters = _by_column(columns.params, problem.parameters)
        sensors = _by_column(context.sensors, each_reading)
        inputs: dict[int, Parameter | Sensor] = {**parameters, **sensors}
        self._choices = {column: each for column, each in inputs.items() if each.choices}
        self._parameters = {column: p for column, p in parameters.items() if not p.choices}
        readings = [column for column in sensors if column not in self._choices]
        outcomes = [column for column in columns.outcomes if column is not None]
        self._numeric = [*self._parameters, *context.array, *readings, *outcomes]
        self._context = {*context.array, *readings}
        self._required = {*parameters, *context.array}
        self._required |= {column for column in readings if sensors[column].required}
        self._positions: dict[tuple[int, str], float] = {}  # as a log repeats a few choices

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
        specs = _by_column(columns.outcomes, problem.outcome_specs)
        declared: dict[int, Variable] = {**inputs, **specs}
        units = {column: each.unit for column, each in declared.items() if each.unit}
        # A vector's headings have the unit of its axis.
        headed = {at: each for at, each in declared.items() if not getattr(each, "size", 0)}
        check_headings(table, headed)
        in_percent, numeric_choices = _in_percent(problem, columns), _numeric(self._choices)
        self.numbers = NumberReader(
            table, numeric + numeric_choices, decimal, in_percent, units, specs, notes
        )
        self.used = UsedColumns(
            dict.fromkeys(columns.used),
            set(numeric),
            self._holds_value,
            partial(check_unit_row, table, headed),
        )

    def read(self, row: Row, completed: bool = True, needs_all: bool = True) -> Array:
        """The row's vector.

        A rollout that was not `completed` may lack any value or have an unusable one. Without
        `needs_all`, as in a run sheet, a completed one may lack any too.
        """
        required = self._required if needs_all else ()
        line, cells = row
        values = self.numbers.plain([cells[column] for column in self._numeric])
        if values is None:
            values = np.array([self._number(row, column) for column in self._numeric])
        for i in np.flatnonzero(~(np.abs(values) <= MAX_MAGNITUDE)).tolist():
            column = self._numeric[i]
            if math.isinf(values[i]) and column in self._columns.outcomes:
                continue  # a reading over range, which the study compares with its limits
            if completed and (column in required or not math.isnan(values[i])):
                got = "an empty cell" if is_empty(cells[column]) else repr(cells[column])
                raise self._table.error(line, column, f"expected a finite number, got {got}")
            values[i] = math.nan
        for i, (column, parameter) in enumerate(self._parameters.items()):
            if parameter.log and (cause := unusable(parameter, float(values[i]), logged=True)):
                if completed:
                    raise self._table.error(line, column, cause)
                values[i] = math.nan
        choices = {column: self._choice(row, column) for column in self._choices}
        for column, position in choices.items():
            if completed and math.isnan(position) and column in required:
                got = "an empty cell" if is_empty(cells[column]) else repr(cells[column])
                raise self._table.error(line, column, f"expected a choice, got {got}")
        return np.concatenate([values, [*choices.values(), math.nan]])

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
        cell = str(row[1][column])
        try:
            return self._position(column, cell)
        except ValueError as error:
            if cell.startswith("="):
                raise self.numbers.error(row, column) from None
            cause = str(error).partition("': ")[2] + self._table.encoding_hint(cell)
            raise self._table.error(row[0], column, cause) from None

    def _position(self, column: int, cell: str) -> float:
        if (column, cell) not in self._positions:
            self._positions[column, cell] = self._spelled(self._choices[column], cell)
        return self._positions[column, cell]

    def _spelled(self, variable: Parameter | Sensor, cell: str) -> float:
        """A cell's place among the choices, in any of the ways that a table may spell it."""
        spellings = [cell, cell.removeprefix("'")]  # an export marks -5 as text with an apostrophe
        if self.numbers.decimal == "," and number(split_unit(cell)[0], ",") is not None:
            spellings.append(cell.replace(",", "."))
        keys = list(map(choice_key, spellings))
        former = self._former_choices.get(variable.name, {})
        spellings += [choice for old, choice in former.items() if choice_key(old) in keys]
        for spelling in spellings:
            with suppress(ValueError):
                return variable.read(spelling)
        return math.nan if is_blank(cell) else variable.read(cell)

    def _holds_value(self, column: int, cell: Any) -> bool:
        if column in self._choices:
            with suppress(ValueError):
                return not math.isnan(self._position(column, str(cell)))
            return False
        if not isinstance(cell, str) or is_number(cell) or parse_status(cell):
            return True
        if column in self._columns.context.pictures:
            return "." in cell
        if column in self._columns.context.whole_vectors.values():
            return bool(set(cell) & set(".0123456789"))
        is_quantity = self.numbers.is_quantity(column, cell)
        return is_quantity or cell.startswith("=") or period(cell) is not None


def _by_column(columns: Iterable[int | None], variables: Iterable[_V]) -> dict[int, _V]:
    return {at: each for at, each in zip(columns, variables, strict=False) if at is not None}


def _numeric(choices: Mapping[int, Parameter | Sensor]) -> list[int]:
    """The columns of choices that are fractions, whose cells show the table's decimal mark too."""
    return [at for at, each in choices.items() if any(type(c) is float for c in each.choices)]


def _in_percent(problem: Problem, columns: Columns) -> set[int]:
    """The columns whose range, target or limit in the problem is too large for a fraction."""
    declared: list[tuple[object, ...]] = [
        (p.low, p.high, p.start, p.value) for p in problem.parameters
    ]
    for spec in problem.outcome_specs:
        targets = spec.target if isinstance(spec.target, tuple) else (spec.target,)
        declared.append((spec.min, spec.max, *targets))
    return {
        column
        for column, values in zip([*columns.params, *columns.outcomes], declared, strict=False)
        if column is not None
        and any(isinstance(v, int | float) and LARGEST_FRACTION < abs(v) < math.inf for v in values)
    }
