"""How a logged rollout ended, from its status, and its reward or outcomes."""

import math

from cmore.problem import Problem
from cmore.readers.columns import Columns
from cmore.readers.numbers import NumberReader, is_blank
from cmore.readers.statuses import parse_status
from cmore.readers.tables import Row, Table, is_empty

NO_RESULT = "no result"  # the status of a row that states none, and has no reward or outcome


class ResultReader:
    """Reads each row's status and reward. Demonstrations need no reward."""

    def __init__(
        self, table: Table, problem: Problem, columns: Columns, numbers: NumberReader, demos: bool
    ) -> None:
        self._specs = dict(zip(columns.outcomes, problem.outcome_specs, strict=False))
        self._table, self._columns, self._numbers, self._demos = table, columns, numbers, demos
        self._reward = column = columns.reward
        if demos and column is not None and all(is_blank(cells[column]) for _, cells in table):
            self._reward = None  # a column that was never filled in marks no failure

    def read(self, row: Row) -> tuple[str, float]:
        """The row's status, and its reward: NaN if it has none."""
        status = self._stated(row)
        if status not in (None, "completed"):
            return status, math.nan
        if self._reward is not None:
            return self._by_reward(row, self._reward, is_stated=status is not None)
        if self._demos:
            return "completed", math.nan
        return self._by_outcomes(row, is_stated=status is not None), math.nan

    def _stated(self, row: Row) -> str | None:
        (line, cells), column = row, self._columns.status
        if column is None or is_blank(cells[column]):
            return None
        if status := parse_status(cells[column]):
            return status
        cause = (
            f"expected a status such as completed, failed or pending, got {cells[column]!r:.40}: "
            "change it, or ignore the column with --columns status="
        )
        raise self._table.error(line, column, cause)

    def _by_reward(self, row: Row, column: int, is_stated: bool) -> tuple[str, float]:
        line, cells = row
        cell, reward = cells[column], self._numbers.read(row, column)
        if reward is None and (status := parse_status(cell)) and status != "completed":
            return status, math.nan
        if self._demos and (reward is None or (is_stated and is_empty(cell))):
            return "completed", math.nan
        if reward is None:
            raise self._numbers.error(row, column)
        if is_stated and is_empty(cell):
            word = cells[self._columns.status or 0]
            raise self._table.error(line, column, f"the cell is empty, yet the row is {word}")
        if not math.isfinite(reward):
            is_failure = math.isinf(reward) or "nan" in cell.casefold() or is_stated
            return "failed" if is_failure else NO_RESULT, math.nan
        return "completed", -reward if self._columns.negated else reward

    def _by_outcomes(self, row: Row, is_stated: bool) -> str:
        columns = [column for column in self._columns.outcomes if column is not None]
        values = [self._numbers.read(row, column) for column in columns]
        is_measured = False
        for column, value in zip(columns, values, strict=True):
            if value is None:
                status = parse_status(row[1][column])
                if status is None or status == "completed":
                    raise self._numbers.error(row, column)
                if not is_stated:
                    return status
            else:
                spec = self._specs[column]
                is_measured |= math.isfinite(value) or value < spec.min or value > spec.max
        return "completed" if is_stated or is_measured else NO_RESULT
