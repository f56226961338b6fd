"""Question a result that is far from its forecast, or with none from the other trials' readings."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from cmore.policy.forecast import Expected
from cmore.problem.printing import format_exact, format_number
from cmore.study.checks.warn import warn
from cmore.study.store import trials
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import read_snapshot
from cmore.study.trial import Trial, is_surprise

_MAX_QUESTIONED = 5  # trials of one import that each get a warning
_LATEST_RESULTS = 50  # whose readings stand in for a forecast; they take about a millisecond
_MIN_READINGS = 8  # with fewer, a new extreme is still to be expected
_LATEST = """WHERE id IN (
    SELECT trial FROM results WHERE NOT (failed OR dropped) ORDER BY position DESC LIMIT ?
)"""


class Doubt(NamedTuple):
    """The `value` of an outcome or of "reward", and the range that it is far from."""

    name: str
    value: float
    low: float
    high: float
    is_forecast: bool


class Doubts:
    """Finds them for trials of the study at `path`, which it reads once at most."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def of(self, trial: Trial) -> Iterator[Doubt]:
        """A trial of a first plate, or one asked ahead of the updates, has no forecast yet.

        Its outcomes are then compared with the others'. Its reward is not, as a crash may be given
        any. A logged trial is not questioned.
        """
        if (found := trial.forecast) is None:
            return
        outcomes = trial.named_outcomes
        for name in trial.surprises:
            value, expected = (
                outcomes.get(name, trial.reward),
                found.outcomes.get(name, found.reward),
            )
            assert value is not None and expected is not None
            yield Doubt(name, value, expected.low, expected.high, True)
        for name in trial.problem.outcome_names if trial.problem else ():
            if name not in found.outcomes and (value := outcomes[name]) is not None:
                usual = self._usual(name, trial.id)
                if usual and is_surprise(value, usual, is_as_asked=False):
                    yield Doubt(name, value, usual.low, usual.high, False)

    def _usual(self, name: str, number: int) -> Expected | None:
        others = (readings.get(name) for id_, readings in self._latest.items() if id_ != number)
        values = sorted(x for x in others if x is not None and math.isfinite(x))
        if len(values) < _MIN_READINGS or not any(values):  # a first defect is no typing error
            return None
        return Expected(values[len(values) // 2], values[0], values[-1])

    @cached_property
    def _latest(self) -> dict[int, dict[str, float | None]]:
        with transaction(self._path) as db:
            latest = trials.select(db, read_snapshot(db), _LATEST, [_LATEST_RESULTS], bulk=False)
            return {trial.id: trial.named_outcomes for trial in latest}


def warn_of_doubts(found: Sequence[tuple[Trial, list[Doubt]]]) -> None:
    """Question the results of these trials."""
    for trial, doubts in found[:_MAX_QUESTIONED]:
        specs = trial.problem.outcome_specs if trial.problem else ()
        units = {spec.name: f" {spec.unit}" for spec in specs if spec.unit}
        findings = (_finding(doubt, units.get(doubt.name, "")) for doubt in doubts)
        warn(
            f"trial {trial.id}: {'; '.join(findings)}. That is stored and learned from: if it is "
            f"mistyped or in another unit, correct it with `cmore amend --trial {trial.id}`",
            UserWarning,
        )
    if others := ", ".join(str(trial.id) for trial, _ in found[_MAX_QUESTIONED:]):
        warn(f"the results of trial {others} are far from what was expected too", UserWarning)


def _finding(doubt: Doubt, unit: str) -> str:
    ends = f"{format_number(doubt.low)} to {format_number(doubt.high)}{unit}"
    instead = f"{ends} was expected" if doubt.is_forecast else f"the other trials had {ends}"
    return f"{doubt.name} is {format_exact(doubt.value)}{unit}, but {instead}"
