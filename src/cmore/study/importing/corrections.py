"""What a row says of its trial that the study does not know yet: late and corrected values.

An empty cell never erases a value. Nor does a value that the trial had before a correction come
back, or importing an old table again would undo every `amend`.
"""

import math
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.printing import format_exact
from cmore.readers.tables import row_ranges
from cmore.study.importing.rounding import Numbers, column_slack
from cmore.study.revising.amend import Change
from cmore.study.store import amendments, trials
from cmore.study.store.results import Result
from cmore.study.store.snapshot import Snapshot
from cmore.study.trial import Trial

_RESULT_ROUNDING = 5e-3  # relative, as of three digits: what one result alone may be rounded by
_LISTED = 5  # changes in a message


class Claim(NamedTuple):
    """A row's result, or None if it has none, and its trial: as it is, and then as it was."""

    result: Result | None
    versions: list[Trial]
    slack: Array
    """How far the reward and each outcome may be from the stored one, and still be that."""

    def loosened(self) -> "Claim":
        """The claim with room for any rounding, of the row's values or of the stored ones."""
        pair = [result_values(each, len(self.slack)) for each in (self.result, self.versions[0])]
        return self._replace(slack=np.fmax.reduce([self.slack, *Numbers.of(np.array(pair)).slack]))


@dataclass
class Corrections:
    """The `changes` to make by trial, a phrase for each, and the trials that keep other values."""

    changes: dict[int, Change] = field(default_factory=dict)
    phrases: dict[int, list[str]] = field(default_factory=dict)
    kept: set[int] = field(default_factory=set)

    def add(self, trial: Trial, phrases: Sequence[str], **values: Any) -> None:
        """Add these fields of a `Change` to the trial's."""
        self.changes[trial.id] = self.changes.get(trial.id, Change())._replace(**values)
        self.phrases.setdefault(trial.id, []).extend(phrases)

    def add_result(self, problem: Problem, claim: Claim) -> None:
        """Add whatever is new in a row's result."""
        result, trial = claim.result, claim.versions[0]
        if result is None:
            return
        if trial.status == "dropped":
            self.kept.add(trial.id)
            return
        width = len(claim.slack)
        row = result_values(result, width)
        stored = np.array([result_values(version, width) for version in claim.versions])
        is_new, is_former = compared(row, stored, claim.slack)
        had_status = any(version.status == result.status for version in claim.versions)
        names = ("reward", *(problem.outcome_names or numbered("outcome", width - 1)))
        phrases = [_phrase(names[j], stored[0, j], row[j]) for j in np.flatnonzero(is_new)]
        # A failure that `amend` has marked stands, unless the row has a new reward.
        status = trial.status if had_status and not is_new[0] else result.status
        if is_former.any() or status != result.status:
            self.kept.add(trial.id)
        if not phrases and status == trial.status:
            return
        values = np.where(is_new, row, stored[0])
        is_scored = status != trial.status and status == "completed" and not problem.has_reward
        self.add(
            trial,
            phrases + [f"is {status}"] * (status != trial.status),
            failed=status == "failed",
            reward=float(row[0]) if is_new[0] else None,
            outcomes=values[1:] if is_new[1:].any() or is_scored else None,
        )

    def add_readings(self, problem: Problem, versions: list[Trial], readings: Array) -> None:
        """Add the readings of a row's sensors that its trial has never had."""
        trial = versions[0]
        if trial.status == "dropped" or not problem.separate_sensors:
            return
        is_late = ~np.isnan(readings) & np.isnan([each.context for each in versions]).all(axis=0)
        if is_late.any():
            named = problem.named_readings(np.where(is_late, readings, trial.context))
            spans = zip(problem.context_names, problem.sensor_spans, strict=True)
            late = {name: named[name] for name, span in spans if is_late[span].any()}
            self.add(trial, [f"{name} is filled in" for name in late], context=late)

    def add_note(self, trial: Trial, note: str | None) -> None:
        """Add a row's note, after any other that the trial has."""
        own = trial.note or ""
        if note and note not in own:
            self.add(trial, (), note=note if own in note else f"{own}; {note}")

    @property
    def corrected(self) -> list[int]:
        """The trials that get more than a note."""
        return sorted(number for number, phrases in self.phrases.items() if phrases)

    def remarks(self) -> Iterator[str]:
        """What was left as it is."""
        if self.kept:
            yield (
                f"trial(s) {row_ranges(sorted(self.kept))} were corrected or dropped since their "
                "rows were written, and stay so. To change them again, use `cmore amend`"
            )


def summary(phrases: dict[int, list[str]]) -> str:
    """The first of the trials' changes, for a message."""
    said = [f"trial {number}: {', '.join(own)}" for number, own in sorted(phrases.items()) if own]
    rest = sorted(number for number, own in phrases.items() if own)[_LISTED:]
    return "; ".join(said[:_LISTED]) + f"; and trial(s) {row_ranges(rest)}" * bool(rest)


def versions_of(db: sqlite3.Connection, snapshot: Snapshot, number: int, path: Path) -> list[Trial]:
    """A trial without its frame: as it is, and then as it was before each correction."""
    trial = trials.one(db, snapshot, number, path)
    return [trial, *amendments.earlier_versions(db, snapshot, trial)]


def claims(
    results: Sequence[Result | None],
    histories: Sequence[list[Trial]],
    others: Sequence[Result] = (),
) -> list[Claim]:
    """Each row's result with its trial. `others` are more rows, which show how all are rounded."""
    current = [versions[0] for versions in histories]
    measured = (each.outcomes for each in (*results, *current, *others) if each is not None)
    width = 1 + max((len(outcomes) for outcomes in measured if outcomes is not None), default=0)
    rows = np.reshape([result_values(each, width) for each in (*results, *others)], (-1, width))
    stored = np.full(rows.shape, math.nan)
    stored[: len(current)] = np.reshape([result_values(t, width) for t in current], (-1, width))
    slack = column_slack(rows, stored, _RESULT_ROUNDING * np.abs(rows))
    return list(map(Claim, results, histories, slack))


def compared(row: Array, stored: Array, slack: Array) -> tuple[Array, Array]:
    """Which of a row's values no version of its trial has, and which only an earlier one has."""
    with np.errstate(invalid="ignore"):  # both may be over range
        is_same = (np.abs(stored - row) <= slack) | (stored == row)
    if not is_same[0][~np.isnan(row)].all():
        is_same |= Numbers.of(stored).equals(Numbers.of(row[None]))
    differs = ~np.isnan(row) & ~is_same[0]
    return differs & ~is_same.any(axis=0), differs & is_same.any(axis=0)


def result_values(result: Result | Trial | None, width: int) -> Array:
    """The reward and then the outcomes, with NaN for each that is missing."""
    values = np.full(width, math.nan)
    if result is not None and result.reward is not None:
        values[0] = result.reward
    if result is not None and result.outcomes is not None:
        values[1 : 1 + len(result.outcomes)] = result.outcomes
    return values


def _phrase(name: str, old: float, new: float) -> str:
    before = "missing" if math.isnan(old) else format_exact(old)
    return f"{name} is {format_exact(new)} (was {before})"
