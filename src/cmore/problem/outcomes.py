"""What the measurements should be, and what they must never be."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmore._storage import stored
from cmore._util.checks import Array, count
from cmore.problem import entries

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
class OutcomeGoals:
    """Targets and limits as an optimiser uses them, in arrays with an entry for each outcome.

    `target` is NaN where there is no fixed one. `target_column` is 0, or the negative index in the
    flat context of the value that gives the target. `low` and `high` are infinite where there is
    no limit. `names` is empty if the outcomes are known by position alone.
    """

    target: Array
    target_column: Array
    tolerance: Array
    low: Array
    high: Array
    has_reward: bool = True
    names: tuple[str, ...] = ()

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

    @property
    def targeted(self) -> Array:
        """Which outcomes have a target."""
        return ~np.isnan(self.target) | (self.target_column < 0)

    @property
    def limited(self) -> Array:
        """Which outcomes have a limit."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    def targets(self, flat_contexts: Array) -> Array:
        """A row of targets for each context, with NaN for an outcome that has none."""
        targets = np.tile(self.target, (len(flat_contexts), 1))
        from_context = self.target_column < 0
        targets[:, from_context] = flat_contexts[:, self.target_column[from_context]]
        return targets

    def cost(self, outcomes: ArrayLike, flat_contexts: Array) -> Array:
        """The root mean square of each row's misses, in tolerances. NaN if one is missing."""
        if not self.targeted.any():
            return np.zeros(len(flat_contexts))
        misses = (np.asarray(outcomes, dtype=float) - self.targets(flat_contexts)) / self.tolerance
        norms = np.hypot.reduce(misses[..., self.targeted], axis=-1, initial=0.0)  # no overflow
        return norms / math.sqrt(self.targeted.sum())

    def violations(self, outcomes: ArrayLike) -> Array:
        """Which outcomes are outside their limits. One that is missing is not counted."""
        measured = np.asarray(outcomes, dtype=float)
        return (measured < self.low) | (measured > self.high)


def _column(key: str, target: object, size: int) -> int:
    """The negative index of the context value that gives a target."""
    if not isinstance(target, Mapping) or list(target) != ["context"]:
        raise entries.mistake(key, 'a number, or {"context": i} for value i of the context', target)
    if (index := count(f"{key}.context", target["context"], -size)) >= size:
        raise entries.mistake(f"{key}.context", f"an index into {size} context values", index)
    return index if index < 0 else index - size
