"""What the measurements should be, and what they must never be."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cmore._storage import stored
from cmore._util.checks import count
from cmore.problem import entries
from cmore.problem.goals import Goals

_KEYS = ("target", "tolerance", "goal", "min", "max", "unit")
_GOALS = {"maximize": 1, "minimize": -1}


class Outcome(NamedTuple):
    """Something that is measured.

    Its `target` is a number, a range as a pair, a context variable's name or None. Its `goal` is
    "maximize", "minimize" or None.
    """

    name: str
    target: float | tuple[float, float] | str | None = None
    tolerance: float | None = None
    min: float = -math.inf
    max: float = math.inf
    goal: str | None = None
    unit: str | None = None

    @property
    def is_scored(self) -> bool:
        """Whether it has a target or a goal, and so counts in a trial's cost."""
        return self.target is not None or self.goal is not None

    @property
    def is_limited(self) -> bool:
        """Whether it has a `min` or a `max`."""
        return math.isfinite(self.min) or math.isfinite(self.max)

    @staticmethod
    def parse(name: str, entry: object) -> Outcome:
        """From its table. A target that is text is left for the caller to look up."""
        key = f"outcomes.{name}"
        fields = entries.table(
            key, entry, _KEYS, "{}, { target = 6, tolerance = 1 } or { max = 9 }"
        )
        low, high = entries.limits(key, fields)
        if low == high:
            expected = f"a number above min (to aim for one value, write target = {fields['min']})"
            raise entries.mistake(f"{key}.max", expected, fields["max"])
        tolerance = fields.get("tolerance")
        if tolerance is not None and entries.number(f"{key}.tolerance", tolerance) <= 0:
            raise entries.mistake(f"{key}.tolerance", "a number above 0", tolerance)
        outcome = Outcome(name, None, tolerance and float(tolerance), low, high)
        outcome = outcome._replace(unit=entries.unit(key, fields))
        if "goal" in fields:
            if "target" in fields:
                raise ValueError(
                    f"{key}: expected a goal or a target, got both. For a value that is enough, "
                    "give a range alone, such as target = [98, inf]"
                )
            return outcome._replace(goal=parse_goal(f"{key}.goal", fields["goal"]))
        if "target" not in fields and "tolerance" not in fields:
            return outcome
        if "target" not in fields or tolerance is None:
            raise ValueError(
                f"{key}: expected a target together with a tolerance, the miss that is just "
                f"acceptable, got only {'target' if 'target' in fields else 'tolerance'}"
            )
        return outcome._replace(target=_target(f"{key}.target", fields["target"]))


def parse_goal(key: str, goal: object) -> str:
    """The word "maximize" or "minimize", from either spelling in any letter case."""
    if not isinstance(goal, str) or (word := goal.casefold().replace("ise", "ize")) not in _GOALS:
        raise entries.mistake(key, '"minimize" or "maximize"', goal)
    return word


def check_goals(outcomes: Sequence[Outcome]) -> None:
    """Refuse several goals of which only some have a tolerance."""
    aimed = [outcome for outcome in outcomes if outcome.goal]
    lacking = [outcome.name for outcome in aimed if outcome.tolerance is None]
    if 0 < len(lacking) < len(aimed):
        raise ValueError(
            f"outcomes.{lacking[0]}: expected a tolerance, as another goal has one. Give each goal "
            "one, to say which changes are worth the same, or none, to learn the whole Pareto front"
        )


def _target(key: str, target: Any) -> float | tuple[float, float] | str:
    if isinstance(target, str):
        return target
    if not isinstance(target, list | tuple):
        return entries.number(key, target)
    expected = "a number, or a range from low to high such as [2, 3] or [98, inf]"
    if len(target) != 2:
        raise entries.mistake(key, expected, target)
    low, high = entries.number(key, target[0], -math.inf), entries.number(key, target[1], math.inf)
    if low > high or (math.isinf(low) and math.isinf(high)):
        raise entries.mistake(key, expected, target)
    return low if low == high else (low, high)


@stored
@dataclass(frozen=True, eq=False)
class OutcomeGoals(Goals):
    """The goals that a problem file or an optimiser's `outcomes` declare."""

    @staticmethod
    def of(
        outcomes: Sequence[Outcome], columns: Mapping[str, int], has_reward: bool
    ) -> OutcomeGoals | None:
        """None if there is no target, goal or limit. `columns` places the targets that are text."""
        if not any(each.is_scored or each.is_limited for each in outcomes):
            return None
        targets = [outcome.target for outcome in outcomes]
        fixed = [None if isinstance(target, str) else target for target in targets]
        ends = np.array([t if isinstance(t, tuple) else (t, t) for t in fixed], dtype=float)
        return OutcomeGoals(
            target=ends[:, 0].copy(),
            target_high=ends[:, 1].copy(),
            target_column=np.array([columns[t] if isinstance(t, str) else 0 for t in targets]),
            tolerance=np.array([outcome.tolerance for outcome in outcomes], dtype=float),
            direction=np.array([_GOALS.get(outcome.goal or "", 0) for outcome in outcomes]),
            low=np.array([outcome.min for outcome in outcomes]),
            high=np.array([outcome.max for outcome in outcomes]),
            has_reward=has_reward,
            names=tuple(outcome.name for outcome in outcomes),
        )

    @staticmethod
    def parse(given: Any, n_context_values: int) -> OutcomeGoals | None:
        """From an optimiser's `outcomes`: a table for each outcome, in a list or in a dict by name.

        A target of `{"context": i}` is value `i` of the flat context.
        """
        if given is None or isinstance(given, OutcomeGoals):
            return given
        if not isinstance(given, Mapping | list | tuple):
            example = 'a list such as [{"target": 6, "tolerance": 0.5}, {"max": 334}]'
            raise entries.mistake("outcomes", example, given)
        outcomes, columns = [], {}
        for label, entry in given.items() if isinstance(given, Mapping) else enumerate(given):
            name, target = str(label), entry.get("target") if isinstance(entry, Mapping) else None
            if isinstance(target, Mapping | str):
                columns[name] = _column(f"outcomes.{name}.target", target, n_context_values)
                entry = {**entry, "target": name}
            outcomes.append(Outcome.parse(name, entry))
        check_goals(outcomes)
        goals = OutcomeGoals.of(outcomes, columns, has_reward=True)
        return goals if goals is None or isinstance(given, Mapping) else replace(goals, names=())


def _column(key: str, target: object, size: int) -> int:
    """The negative index of the context value that gives a target."""
    if not isinstance(target, Mapping) or list(target) != ["context"]:
        raise entries.mistake(key, 'a number, or {"context": i} for value i of the context', target)
    if (index := count(f"{key}.context", target["context"], -size)) >= size:
        raise entries.mistake(f"{key}.context", f"an index into {size} context values", index)
    return index if index < 0 else index - size
