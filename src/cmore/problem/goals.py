"""Targets and limits as arrays, and the cost of missing the targets. It needs NumPy alone."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array


@dataclass(frozen=True, eq=False)
class Goals:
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

    def misses(self, outcomes: ArrayLike, flat_contexts: Array) -> Array:
        """Each outcome less its target, in tolerances. It is NaN if either is missing."""
        return (np.asarray(outcomes, dtype=float) - self.targets(flat_contexts)) / self.tolerance

    def cost(self, outcomes: ArrayLike, flat_contexts: Array) -> Array:
        """The `miss_cost` of each row's targets. It is NaN if an outcome is missing."""
        return miss_cost(self.misses(outcomes, flat_contexts)[..., self.targeted])

    def violations(self, outcomes: ArrayLike) -> Array:
        """Which outcomes are outside their limits. One that is missing is not counted."""
        measured = np.asarray(outcomes, dtype=float)
        return (measured < self.low) | (measured > self.high)


def miss_cost(misses: Array) -> Array:
    """The root mean square along the last axis, which cannot overflow. It is 0 with no misses."""
    return np.hypot.reduce(misses, axis=-1, initial=0.0) / math.sqrt(max(misses.shape[-1], 1))
