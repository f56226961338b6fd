"""Targets, goals and limits as arrays, and the cost of a trial's outcomes. It needs NumPy alone."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array


@dataclass(frozen=True, eq=False)
class Goals:
    """Targets and limits as an optimiser uses them, in arrays with an entry for each outcome.

    A fixed target runs from `target` to `target_high`, which are equal unless it is a range, and
    NaN where there is none. `target_column` is 0, or the negative index in the flat context of the
    value that gives the target. `direction` is 1 to maximise, −1 to minimise and otherwise 0. `low`
    and `high` are infinite where there is no limit. `names` is empty if the outcomes are known by
    position alone.
    """

    target: Array
    target_high: Array
    target_column: Array
    tolerance: Array
    direction: Array
    low: Array
    high: Array
    has_reward: bool = True
    names: tuple[str, ...] = ()

    @property
    def targeted(self) -> Array:
        """Which outcomes have a target."""
        return ~np.isnan(self.target) | (self.target_column < 0)

    @property
    def ranged(self) -> Array:
        """Which outcomes have a range as their target."""
        return self.target < self.target_high

    @property
    def aimed(self) -> Array:
        """Which outcomes have a goal: they are maximised or minimised."""
        return self.direction != 0

    @property
    def seeks_front(self) -> bool:
        """Whether there are several goals, and no tolerances that weigh them against each other."""
        return bool(self.aimed.sum() > 1 and np.isnan(self.tolerance[self.aimed]).all())

    @property
    def has_fixed_cost(self) -> bool:
        """Whether a trial's `cost` follows from its own outcomes alone."""
        is_alone = np.sum(self.aimed | self.targeted) <= 1
        return bool(is_alone or not np.isnan(self.tolerance[self.aimed]).any())

    @property
    def limited(self) -> Array:
        """Which outcomes have a limit."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    def targets(self, flat_contexts: Array) -> Array:
        """A row of targets for each context: NaN where there is none, and a range's low end."""
        targets = np.tile(self.target, (len(flat_contexts), 1))
        from_context = self.target_column < 0
        targets[:, from_context] = flat_contexts[:, self.target_column[from_context]]
        return targets

    def misses(self, outcomes: ArrayLike, flat_contexts: Array) -> Array:
        """Each outcome less its target, in tolerances: 0 within a range, and NaN if missing."""
        measured = np.asarray(outcomes, dtype=float)
        nearest = np.where(self.ranged, np.clip(measured, self.target, self.target_high), 0)
        wanted = np.where(self.ranged, nearest, self.targets(flat_contexts))
        with np.errstate(invalid="ignore"):  # an over-range reading may lie within an open range
            return np.where(measured == wanted, 0, measured - wanted) / self.tolerance

    def cost(self, outcomes: ArrayLike, flat_contexts: Array) -> Array:
        """The `miss_cost` of each row's targets, less its goals in their `units` among these rows.

        It is NaN if one of those outcomes is missing.
        """
        measured = np.asarray(outcomes, dtype=float)
        gains = (measured * self.direction / self.units(measured))[..., self.aimed]
        return miss_cost(self.misses(measured, flat_contexts)[..., self.targeted]) - gains.sum(-1)

    def units(self, outcomes: Array) -> Array:
        """For each outcome with a goal, the change that is worth as much as a tolerance's miss.

        That is its tolerance. Without one, a goal that stands alone keeps its own unit, and any
        other has the standard deviation of these readings.
        """
        units = np.where(np.isnan(self.tolerance), 1.0, self.tolerance)
        if not self.has_fixed_cost:
            for j in np.flatnonzero(self.aimed & np.isnan(self.tolerance)):
                known = outcomes[..., j][np.isfinite(outcomes[..., j])]
                units[j] = (known.std() if known.size else 0.0) or 1.0
        return units

    def violations(self, outcomes: ArrayLike) -> Array:
        """Which outcomes are outside their limits. One that is missing is not counted."""
        measured = np.asarray(outcomes, dtype=float)
        return (measured < self.low) | (measured > self.high)


def miss_cost(misses: Array) -> Array:
    """The root mean square along the last axis, which cannot overflow. It is 0 with no misses."""
    return np.hypot.reduce(misses, axis=-1, initial=0.0) / math.sqrt(max(misses.shape[-1], 1))
