"""What a run sheet that has come back does to its trials: completes them, or corrects them."""

import math
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.problem.printing import format_exact
from cmore.problem.values import unusable
from cmore.problem.variables import Parameter, Sensor
from cmore.readers.filled_sheets import Entry, FilledSheet
from cmore.readers.run_sheet import sheet_params, sheet_problem, sheet_readings
from cmore.readers.tables import row_ranges
from cmore.study.importing.corrections import Corrections, claims, compared, summary, versions_of
from cmore.study.importing.rounding import column_slack
from cmore.study.store import results
from cmore.study.store.results import Result
from cmore.study.store.snapshot import Snapshot
from cmore.study.trial import Trial

# How far a value may be rounded where too few rows show that its whole column was.
_SETTING_ROUNDING = 0.01  # of the parameter's range: the operator may have meant a larger change
_READING_ROUNDING = 0.05  # of the reading, as with two digits: nobody corrects one by rounding it


class SheetPlan:
    """A sheet's entries, compared with their trials. Making it stores nothing.

    Attributes:
        told: For each trial that waits and now has a result: that, and the settings that differ.
        corrections: To the trials that were finished already.
        afterwards: The contexts and notes of the others, which are stored once they are told.
        waiting: The trials that still have no result.
    """

    def __init__(
        self, db: sqlite3.Connection, snapshot: Snapshot, path: Path, sheet: FilledSheet
    ) -> None:
        self._problem, self._name, entries = snapshot.problem, sheet.name, sheet.entries
        self.told: dict[int, tuple[Result, dict[str, Any] | None]] = {}
        self.corrections, self.afterwards = Corrections(), Corrections()
        self.waiting: list[int] = []
        self._unrewarded: list[int] = []
        self._changed: dict[int, list[str]] = {}
        histories = [versions_of(db, snapshot, entry.trial, path) for entry in entries]
        goals = results.goals_of(db, self._problem)
        given = [self._result(entry, goals) for entry in entries]
        for entry, claim, settings, readings in zip(
            entries,
            claims(given, histories),
            self._settings(entries, histories),
            self._readings(entries, histories),
            strict=True,
        ):
            trial = claim.versions[0]
            changes = self.afterwards if trial.status == "pending" else self.corrections
            changes.add_note(trial, entry.note)
            if trial.status == "pending" and claim.result is None:
                self.waiting.append(trial.id)
                self._unrewarded += [trial.id] * (not np.isnan(entry.outcomes).all())
                continue
            if trial.status == "pending" and claim.result:
                self.told[trial.id] = claim.result, settings[0] or None
                self._changed[trial.id] = settings[1]
            else:
                changes.add_result(self._problem, claim)
                if settings[0] and trial.status != "dropped":
                    changes.add(trial, settings[1], params=settings[0])
            if readings[0] and trial.status != "dropped":
                changes.add(trial, readings[1], context=readings[0])

    def tell(self, db: sqlite3.Connection, snapshot: Snapshot, path: Path) -> None:
        """Store the results of the trials that waited, in the order in which they were asked."""
        for number, (result, params) in sorted(self.told.items()):
            results.tell(db, snapshot, path, number, result, params, in_order=False)

    def warnings(self) -> Iterator[str]:
        """What must not be missed."""
        if any(self._changed.values()):
            changes = summary(self._changed)
            yield f"the sheet has other settings than were asked, which are taken as run: {changes}"
        if self.afterwards.corrected:
            yield f"the sheet corrects the context of {summary(self.afterwards.phrases)}"
        if self._unrewarded:
            yield (
                f"trial(s) {row_ranges(sorted(self._unrewarded))} have outcomes but no reward, so "
                "nothing is stored of them yet: fill it in, or write failed, and import again"
            )

    def remarks(self) -> Iterator[str]:
        """What was done as it was meant."""
        if self.told:
            failed = sorted(number for number, (result, _) in self.told.items() if result.failed)
            of_them = f", of which {row_ranges(failed)} failed" * bool(failed)
            yield f"the sheet gave the results of trial(s) {row_ranges(sorted(self.told))}{of_them}"
        if self.waiting:
            yield (
                f"trial(s) {row_ranges(sorted(self.waiting))} have no result yet, and still wait: "
                "import the sheet again when they have"
            )

    def _result(self, entry: Entry, goals: Any) -> Result | None:
        if entry.status is None:
            return None
        problem, failed = self._problem, entry.status == "failed"
        reward = None if failed or not problem.has_reward else entry.reward
        result = results.checked(problem, reward, entry.outcomes, failed)
        return result._replace(outcomes=results.stored_outcomes(problem, goals, result.outcomes))

    def _settings(
        self, entries: Sequence[Entry], histories: Sequence[list[Trial]]
    ) -> list[tuple[dict[str, Any], list[str]]]:
        problem, known = self._problem, []
        for versions in histories:
            asked = versions[0].params if versions[0].asked is None else versions[0].asked
            own = [*(version.params for version in versions), asked, sheet_params(problem, asked)]
            known.append(np.array(own))
        rows = np.reshape([entry.params for entry in entries], (-1, len(problem.names)))
        spans = np.array([p.high - p.low for p in problem.parameters])
        reach = _SETTING_ROUNDING * np.where(np.isfinite(spans), spans, np.abs(rows))
        found = _new_values(problem.parameters, rows, known, reach)
        for entry, (values, _) in zip(entries, found, strict=True):
            for parameter, value in zip(problem.parameters, entry.params.tolist(), strict=True):
                if parameter.name in values and (cause := unusable(parameter, value)):
                    where = f"{self._name}, row {entry.line}, column {parameter.name!r}"
                    raise ValueError(f"{where}: {cause}")
        return found

    def _readings(
        self, entries: Sequence[Entry], histories: Sequence[list[Trial]]
    ) -> list[tuple[dict[str, Any], list[str]]]:
        problem, sensors = self._problem, sheet_problem(self._problem).sensors
        known = [np.array([sheet_readings(problem, v.context) for v in own]) for own in histories]
        rows = np.reshape([entry.readings for entry in entries], (len(entries), len(sensors)))
        return _new_values(sensors, rows, known, _READING_ROUNDING * np.abs(rows))


def _new_values(
    variables: Sequence[Parameter | Sensor], rows: Array, known: list[Array], reach: Array
) -> list[tuple[dict[str, Any], list[str]]]:
    """For each row, its values by name that are none of its `known` ones, and a phrase for each."""
    current = np.reshape([own[0] for own in known], rows.shape)
    slack = column_slack(rows, current, reach) * [not each.choices for each in variables]
    found = []
    for row, own, row_slack in zip(rows, known, slack, strict=True):
        new = np.flatnonzero(compared(row, own, row_slack)[0]).tolist()
        values = {variables[j].name: variables[j].shown(row[j]) for j in new}
        found.append((values, [_phrase(variables[j], own[0, j], row[j]) for j in new]))
    return found


def _phrase(variable: Parameter | Sensor, old: float, new: float) -> str:
    def text(value: float) -> str:
        if math.isnan(value):
            return "missing"
        return (
            str(variable.shown(value)) if variable.choices else format_exact(float(f"{value:.6g}"))
        )

    return f"{variable.name} is {text(new)} (was {text(old)})"
