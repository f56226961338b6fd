"""The units that a table states in its headings or in a row of their own, against the problem's."""

import re
from collections.abc import Mapping

from cmore.problem.outcomes import Outcome
from cmore.problem.readings import header_key
from cmore.problem.units import is_same_unit
from cmore.problem.variables import Parameter, Sensor
from cmore.readers.numbers import is_blank
from cmore.readers.tables import Row, Table, stated_unit

Variable = Parameter | Sensor | Outcome

_SHORT_WORD = re.compile(r"\S{1,6}")  # in a row of units: longer text describes its column


def heading(variable: Variable) -> str:
    """A variable's name with its unit, as a table for people has it."""
    if variable.unit is None:
        return variable.name
    has_parentheses = set(variable.unit + variable.name) & set("()")
    return variable.name + (f" [{variable.unit}]" if has_parentheses else f" ({variable.unit})")


def check_headings(table: Table, variables: Mapping[int, Variable]) -> None:
    """Refuse a column whose heading states another unit than its variable has."""
    for column, variable in variables.items():
        if variable.unit and header_key(table.header[column]) != header_key(variable.name):
            _check(table, column, variable, stated_unit(table.header[column]), "its heading")


def check_unit_row(table: Table, variables: Mapping[int, Variable], row: Row) -> None:
    """The same for the row of units under the header."""
    line, cells = row
    for column, variable in variables.items():
        if variable.unit and column < len(cells) and not is_blank(cell := cells[column]):
            short = cell if _SHORT_WORD.fullmatch(cell) else None
            if not is_same_unit(cell, variable.unit):
                _check(table, column, variable, stated_unit(cell) or short, f"row {line}")


def _check(table: Table, column: int, variable: Variable, stated: str | None, where: str) -> None:
    if stated and variable.unit and not is_same_unit(stated, variable.unit):
        raise ValueError(
            f"{table.source}, column {table.name_of(column)}: expected {variable.name} in "
            f"{variable.unit}, but {where} says {stated!r}{table.encoding_hint(stated)}. Units are "
            f"not converted: convert the values if need be, and write {variable.unit} there"
        )
