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

_KEYS = ("target", "tolerance", "min", "max")


class Outcome(NamedTuple):
    """Something that is measured. Its `target` is a number, a context variable's name or None."""

    name: str
    target: float | str | None = None
    tolerance: float | None = None
    min: float = -math.inf
    max: float = math.inf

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
        if "target" not in fields and "tolerance" not in fields:
            return Outcome(name, None, None, low, high)
        if "target" not in fields or "tolerance" not in fields:
            raise ValueError(
                f"{key}: expected a target together with a tolerance, the miss that is just "
                f"acceptable, got only {'target' if 'target' in fields else 'tolerance'}"
            )
        target = fields["target"]
        if not isinstance(target, str):
            target = entries.number(f"{key}.target", target)
        if (tolerance := entries.number(f"{key}.tolerance", fields["tolerance"])) <= 0:
            raise entries.mistake(f"{key}.tolerance", "a number above 0", fields["tolerance"])
        return Outcome(name, target, tolerance, low, high)


@stored
@dataclass(frozen=True, eq=False)
class OutcomeGoals(Goals):
    """The goals that a problem file or an optimiser's `outcomes` declare."""

    @staticmethod
    def of(
        outcomes: Sequence[Outcome], columns: Mapping[str, int], has_reward: bool
    ) -> OutcomeGoals | None:
        """None if there is no target or limit. `columns` places the targets that are text."""
        if not any(outcome.target is not None or outcome.is_limited for outcome in outcomes):
            return None
        names, targets, tolerances, low, high = zip(*outcomes, strict=True)
        return OutcomeGoals(
            np.array([None if isinstance(t, str) else t for t in targets], dtype=float),
            np.array([columns[t] if isinstance(t, str) else 0 for t in targets]),
            np.array(tolerances, dtype=float),
            np.array(low),
            np.array(high),
            has_reward,
            names,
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
        goals = OutcomeGoals.of(outcomes, columns, has_reward=True)
        return goals if goals is None or isinstance(given, Mapping) else replace(goals, names=())


def _column(key: str, target: object, size: int) -> int:
    """The negative index of the context value that gives a target."""
    if not isinstance(target, Mapping) or list(target) != ["context"]:
        raise entries.mistake(key, 'a number, or {"context": i} for value i of the context', target)
    if (index := count(f"{key}.context", target["context"], -size)) >= size:
        raise entries.mistake(f"{key}.context", f"an index into {size} context values", index)
    return index if index < 0 else index - size
