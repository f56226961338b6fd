"""A table's rows as rollouts: how each ended, and its values."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cmore._util.checks import MAX_MAGNITUDE, Array
from cmore.problem import Problem
from cmore.problem.values import unusable
from cmore.problem.variables import Sensor, is_missing
from cmore.readers.columns import Columns
from cmore.readers.images import to_context
from cmore.readers.non_data_rows import data_rows
from cmore.readers.numbers import decimal_mark, number, numbers
from cmore.readers.statuses import parse_status
from cmore.readers.tables import Row, Table


class Log:
    """A table's rollouts. Iterating gives (context, params, reward, outcomes) for `Study.add`.

    Everything but pictures is read and checked at once. A failed rollout has a reward of NaN, and
    None for a context or parameters that its row lacks. `notes` say what was assumed or left out.
    Context columns that were taken in file order give `context_names`, which the study should keep.
    """

    def __init__(
        self, table: Table, problem: Problem, found: Columns, rewards: bool, decimal: str | None
    ) -> None:
        self._table, self._problem, self._found = table, problem, found
        self._is_demos = not rewards
        self.context_names, self.notes = found.context_names, list(found.notes)
        pairs = zip(problem.parameters, found.params, strict=True)
        self._given = [(parameter, at) for parameter, at in pairs if at is not None]
        sensors = list(zip(problem.sensors, found.sensors, strict=False))
        self._choices = [(sensor, at) for sensor, at in sensors if sensor.choices]
        # A row's values: the numbers that it needs, those that it may lack, and then its choices.
        self._needed = [at for _, at in self._given] + found.array
        optional = [at for sensor, at in sensors if not sensor.choices] + found.outcomes
        self._numeric = self._needed + [at for at in optional if at is not None]
        later = self._numeric[len(self._needed) :] + [at for _, at in self._choices]
        self._places = {at: i for i, at in enumerate(later, len(self._needed))}
        scored = [] if found.reward is None else [found.reward]
        self._decimal = decimal or decimal_mark(table, self._numeric + scored)
        self._rows: list[tuple[int, Array, Any]] = []  # each with its line and its picture's cell
        self.rewards = np.array(list(self._read()))
        self.params = np.tile([p.value or 0.0 for p in problem.parameters], (len(self), 1))
        given = [at is not None for at in found.params]
        self.params[:, given] = [values[: len(self._given)] for _, values, _ in self._rows]

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[tuple[Any, Any, float, Array | None]]:
        places = [None if at is None else self._places[at] for at in self._found.outcomes]
        for row, params, reward in zip(self._rows, self.params, self.rewards.tolist(), strict=True):
            outcomes = [math.nan if i is None else row[1][i] for i in places]
            yield (
                self._context(*row),
                None if np.isnan(params).any() else params,
                reward,
                None if all(map(math.isnan, outcomes)) else np.array(outcomes),
            )

    def _read(self) -> Iterator[float]:
        """Keep the rows that are wanted, and give the reward of each."""
        table, at, counts_by_status = self._table, self._found.picture, Counter[str]()
        scored = self._found.reward
        kept = ("completed",) if self._is_demos else ("completed", "failed", "blank")
        # Demonstrations may have a column of rewards that was never filled in.
        unscored = (
            self._is_demos
            and scored is not None
            and all(_is_blank(cells[scored]) for _, cells in table)
        )
        for row in data_rows(table, self.notes, [at for _, at in self._choices]):
            status, reward = self._status_and_reward(row, None if unscored else scored)
            counts_by_status[status] += 1
            if status in kept:
                cell = None if at is None or _is_blank(row[1][at]) else row[1][at]
                if at is not None and cell is None and status == "completed":
                    raise table.error(row[0], at, "expected a picture's path, got none")
                self._rows.append((row[0], self._values(row, status == "completed"), cell))
                yield reward
        if not self._rows or counts_by_status["blank"] == counts_by_status.total():
            got = "no reward in any" if counts_by_status["blank"] else "none"
            raise ValueError(f"{table.source}: expected finished rows under the header, got {got}")
        fate = "left out" if self._is_demos else "taken as failed rollouts"
        counts = {
            f"failed or have no reward: {fate}": counts_by_status["failed"]
            + counts_by_status["blank"],
            "are pending or running: left out": counts_by_status["unfinished"],
            "were dropped: left out": counts_by_status["dropped"],
        }
        self.notes += [f"{n} row(s) {what}" for what, n in counts.items() if n]

    def _status_and_reward(self, row: Row, scored: int | None) -> tuple[str, float]:
        """How a row ended, which is "blank" if only an empty cell tells, and its reward."""
        (line, cells), table, found = row, self._table, self._found
        word = "" if found.status is None or _is_blank(cells[found.status]) else cells[found.status]
        status = parse_status(word) if word else None
        if found.status is not None and word and status is None:
            cause = (
                f"expected a status such as completed, failed or pending, got {word!r:.40}: "
                "change it, or ignore the column with --columns status="
            )
            raise table.error(line, found.status, cause)
        if scored is None or status not in (None, "completed"):
            return status or "completed", math.nan
        cell = cells[scored]
        reward = number(cell, self._decimal)
        if reward is None and (said := parse_status(cell)) and said != "completed":
            return said, math.nan
        if self._is_demos and (reward is None or (status and cell == "")):  # they need no reward
            return "completed", math.nan
        if cell == "" and status:
            raise table.error(line, scored, f"the cell is empty, yet the row is {word}")
        if reward is None:
            reward = float(numbers(table, row, [scored], self._decimal)[0])  # says why not
        if not math.isfinite(reward):
            return "failed" if cell else "blank", math.nan
        return "completed", -reward if found.negated else reward

    def _values(self, row: Row, completed: bool) -> Array:
        (line, cells), table = row, self._table
        values = numbers(table, row, self._numeric, self._decimal)
        if not np.abs(values).max() <= MAX_MAGNITUDE:
            for i in np.flatnonzero(~(np.abs(values) <= MAX_MAGNITUDE)).tolist():
                at = self._numeric[i]
                missing = math.isnan(values[i]) and i >= len(self._needed)
                unmeasured = math.isinf(values[i]) and at in self._found.outcomes
                if completed and not (missing or unmeasured):
                    got = repr(cells[at]) if cells[at] else "an empty cell"
                    raise table.error(line, at, f"expected a finite number, got {got}")
                values[i] = math.nan
        if self._problem.is_plain:
            return values
        for i, (parameter, at) in enumerate(self._given):
            if not math.isnan(values[i]) and (cause := unusable(parameter, float(values[i]))):
                if completed:
                    raise table.error(line, at, cause)
                values[i] = math.nan
        return np.append(values, [self._choice(row, *choice) for choice in self._choices])

    def _choice(self, row: Row, sensor: Sensor, at: int) -> float:
        cell = str(row[1][at])
        if self._decimal == "," and cell not in sensor.choices and number(cell, ",") is not None:
            cell = cell.replace(",", ".")
        try:
            return sensor.read(cell)
        except ValueError as error:
            raise self._table.error(row[0], at, str(error).partition("': ")[2]) from None

    def _context(self, line: int, values: Array, cell: Any) -> Any:
        problem, found = self._problem, self._found
        array = values[len(self._given) : len(self._needed)]
        if np.isnan(array).any() or (found.picture is not None and cell is None):
            return None  # of a failed rollout
        if found.picture is not None:
            array = self._picture(line, found.picture, cell)
        elif problem.array_shape:
            array = array.reshape(problem.array_shape)
        if problem.is_plain:
            return array
        pairs = zip(problem.sensors, found.sensors, strict=True)
        readings = {sensor.name: sensor.shown(values[self._places[at]]) for sensor, at in pairs}
        return ({problem.frame: array} if problem.frame else {}) | readings

    def _picture(self, line: int, at: int, cell: Any) -> Array:
        source, hint, problem = cell, "", self._problem
        try:
            if isinstance(cell, str):
                forms = (unicodedata.normalize(form, cell) for form in ("NFC", "NFD"))
                spellings = (cell, *(form.replace("\\", "/") for form in forms))
                paths = [self._table.folder / spelling for spelling in spellings]
                hint = "" if cell.isascii() else " (if the name looks garbled, give --encoding)"
                source = next(filter(Path.is_file, paths), paths[0])
            return to_context(source, problem.array_shape, eight_bit=problem.eight_bit)
        except (OSError, ValueError) as error:
            raise self._table.error(line, at, f"{error}{hint}") from None


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and is_missing(cell)
