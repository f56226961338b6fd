"""A table's rows as rollouts: how each ended, and its values."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cmore._checks import MAX_MAGNITUDE, Array
from cmore.problem import Problem
from cmore.problem.values import unusable
from cmore.problem.variables import is_missing
from cmore.readers.columns import Columns
from cmore.readers.images import to_context
from cmore.readers.numbers import decimal_mark, number, numbers
from cmore.readers.statuses import meaning
from cmore.readers.tables import Row, Table


class Log:
    """A table's rollouts. Iterating gives (context, params, reward, outcomes) for `Study.add`.

    Everything but pictures is read and checked at once. `rewards` are NaN for failed rollouts and
    for demonstrations. `notes` say what was assumed or left out. Context columns that were taken
    in file order give their `context_names`, which the study should keep.
    """

    def __init__(
        self, table: Table, problem: Problem, found: Columns, rewards: bool, decimal: str | None
    ) -> None:
        self._table, self._problem, self._found, self._wants_rewards = (
            table,
            problem,
            found,
            rewards,
        )
        self.context_names, self.notes = found.context_names, list(found.notes)
        pairs = zip(problem.parameters, found.params, strict=True)
        self._given = [parameter for parameter, at in pairs if at is not None]
        # The numbers that every rollout needs, those that it may lack, and then the choices.
        self._needed = [at for at in found.params if at is not None] + found.array
        sensors = list(zip(problem.sensors, found.sensors, strict=False))
        self._choices = [(sensor, at) for sensor, at in sensors if sensor.choices]
        outcomes = [at for at in found.outcomes if at is not None]
        self._numeric = self._needed + [at for s, at in sensors if not s.choices] + outcomes
        scored = [] if found.reward is None else [found.reward]
        self._decimal = decimal or decimal_mark(table, self._numeric + scored)
        self._read()

    def __len__(self) -> int:
        return len(self.rewards)

    def __iter__(self) -> Iterator[tuple[Any, Array, float, Array | None]]:
        problem, found = self._problem, self._found
        places = {at: i for i, at in enumerate(self._numeric + [at for _, at in self._choices])}
        rows = zip(self._rows, self._pictures, self.params, self.rewards.tolist(), strict=True)
        for values, picture, params, reward in rows:
            context: Any = values[len(self._given) : len(self._needed)]
            if found.picture is not None:
                context = self._picture(*picture)
            elif problem.array_shape:
                context = context.reshape(problem.array_shape)
            if not problem.is_plain:
                context = {problem.frame: context} if problem.frame else {}
                for sensor, at in zip(problem.sensors, found.sensors, strict=True):
                    context[sensor.name] = sensor.shown(values[places[at]])
            outcomes = np.array(
                [math.nan if at is None else values[places[at]] for at in found.outcomes]
            )
            yield context, params, reward, outcomes if np.isfinite(outcomes).any() else None

    def _read(self) -> None:
        table, at = self._table, self._found.picture
        self._rows: list[Array] = []
        self._pictures: list[Any] = []
        rewards, tally = [], Counter[str]()
        for row in table:
            status, reward = self._ending(row)
            tally[status] += 1
            if status == "completed" or (status in ("failed", "blank") and self._wants_rewards):
                self._rows.append(self._values(row, status == "completed"))
                cell = "" if at is None else row[1][at]
                self._pictures.append(
                    None if isinstance(cell, str) and is_missing(cell) else (row[0], cell)
                )
                if at is not None and self._pictures[-1] is None and status == "completed":
                    raise table.error(row[0], at, "expected a picture's path, got none")
                rewards.append(reward)
        if not rewards or (tally["blank"] == len(rewards) > 1):
            got = "no reward in any" if rewards else "none"
            raise ValueError(f"{table.source}: expected finished rows under the header, got {got}")
        self.rewards = np.array(rewards)
        filled = self._fill() if np.isnan(self.rewards).any() else 0
        self.params = np.tile([p.value or 0.0 for p in self._problem.parameters], (len(self), 1))
        given = [at is not None for at in self._found.params]
        self.params[:, given] = [values[: len(self._given)] for values in self._rows]
        failed = tally["failed"] + tally["blank"]
        fate = "stored as failed rollouts" if self._wants_rewards else "left out"
        counts = {
            f"failed or have no reward: {fate}": failed,
            "of those lack other cells too, which are copied from the row before": filled,
            "are pending or running: left out": tally["unfinished"],
            "were dropped: left out": tally["dropped"],
        }
        self.notes += [f"{n} row(s) {what}" for what, n in counts.items() if n]

    def _ending(self, row: Row) -> tuple[str, float]:
        """How a row ended, which is "blank" if only an empty cell tells, and its reward."""
        (line, cells), found = row, self._found
        word = "" if found.status is None else str(cells[found.status])
        status = meaning(word)
        if found.status is not None and word and status is None:
            cause = (
                f"expected a status such as completed, failed or pending, got {word!r:.40}: "
                "change it, or ignore the column with --columns status="
            )
            raise self._table.error(line, found.status, cause)
        if found.reward is None or status not in (None, "completed"):
            return status or "completed", math.nan
        cell = cells[found.reward]
        if not self._wants_rewards and number(cell, self._decimal) is None and not meaning(cell):
            return "completed", math.nan
        if isinstance(cell, str) and not cell[-1:].isdigit():
            if (said := meaning(cell)) not in (None, "completed"):
                return said or "", math.nan
            if not cell and status:
                raise self._table.error(
                    line, found.reward, f"the cell is empty, yet the row is {word}"
                )
            if not cell:
                return "blank", math.nan
        reward = float(numbers(self._table, row, [found.reward], self._decimal)[0])
        if not math.isfinite(reward):
            return "failed", math.nan
        return "completed", (
            -reward if found.negated else reward
        ) if self._wants_rewards else math.nan

    def _values(self, row: Row, whole: bool) -> Array:
        (line, cells), table = row, self._table
        values = numbers(table, row, self._numeric, self._decimal)
        if not np.abs(values).max() <= MAX_MAGNITUDE:
            for i in np.flatnonzero(~(np.abs(values) <= MAX_MAGNITUDE)):
                at = self._numeric[i]
                spared = math.isnan(values[i]) and i >= len(self._needed)
                if (
                    whole
                    and not spared
                    and not (math.isinf(values[i]) and at in self._found.outcomes)
                ):
                    got = repr(cells[at]) if cells[at] else "an empty cell"
                    raise table.error(line, at, f"expected a finite number, got {got}")
                values[i] = math.nan
        if self._problem.is_plain:
            return values
        for parameter, at, value in zip(self._given, self._needed, values.tolist(), strict=False):
            if not math.isnan(value) and (cause := unusable(parameter, value)):
                raise table.error(line, at, cause)
        positions = []
        for sensor, at in self._choices:
            comma = self._decimal == "," and "," in cells[at] and cells[at] not in sensor.choices
            try:
                positions.append(sensor.read(cells[at].replace(",", ".") if comma else cells[at]))
            except ValueError as error:
                raise table.error(line, at, str(error).partition("': ")[2]) from None
        return np.append(values, positions)

    def _fill(self) -> int:
        """Give failed rollouts, which teach nothing, the cells that a study cannot do without.

        They come from the row before, so that they are the same when a log that has grown is read.
        """
        n, at, filled = len(self._needed), self._found.picture, 0
        before = np.full(n, math.nan)
        for values in self._rows:  # for the rows at the top, the first value below
            before = np.where(np.isnan(before), values[:n], before)
            if not np.isnan(before).any():
                break
        picture = next(filter(None, self._pictures), None)
        lacking = [self._needed[i] for i in np.flatnonzero(np.isnan(before))]
        if lacking := lacking or ([at] if at is not None and not picture else []):
            name = self._table.header[lacking[0]]
            raise ValueError(f"{self._table.source}: expected values under {name!r}, got none")
        for i, values in enumerate(self._rows):
            gaps = np.isnan(values[:n])
            filled += bool(gaps.any() or (picture and not self._pictures[i]))
            values[:n][gaps] = before[gaps]
            before = values[:n]
            picture = self._pictures[i] = self._pictures[i] or picture
        return filled

    def _picture(self, line: int, cell: Any) -> Array:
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
            raise self._table.error(line, self._found.picture or 0, f"{error}{hint}") from None
