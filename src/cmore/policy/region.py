"""The parameters that a machine can take, as a search sees them. It needs NumPy alone."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cmore._util.checks import Array

if TYPE_CHECKING:
    from cmore.problem.feasible import FeasibleSet


@dataclass(frozen=True)
class Region:
    """A policy's `bounds`, and its steps and linear constraints as `feasible`.

    `choices` has each parameter's number of choices, which is 0 for one that is a number.
    """

    bounds: Array | None
    feasible: "FeasibleSet | None"
    choices: Array

    def relaxed(self, params: Array) -> Array:
        """The nearest points that meet the bounds and the constraints."""
        params = self._clipped(params)
        return self.feasible.relaxed(params) if self.feasible else params

    def nearest(self, params: Array) -> Array:
        """The nearest points that meet the steps as well."""
        params = self._clipped(params)
        return self.feasible.nearest(params) if self.feasible else params

    def steps(self, params: Array) -> Array:
        """The size of each parameter's step at these points; 0 for none, and for a choice."""
        if self.feasible is None:
            return np.zeros(params.shape)
        return self.feasible.step_sizes(params) * (self.choices == 0)

    def offered(self) -> list[tuple[int, Array]]:
        """The index of each parameter that has choices to pick from, and their positions."""
        if self.feasible is None:
            return []
        low, high = self.feasible.low, self.feasible.high
        free = np.flatnonzero((self.choices > 0) & (low < high)).tolist()
        return [(j, np.arange(low[j], high[j] + 1)) for j in free]

    def neighbours(self, params: Array) -> Array:
        """Along a new first axis: the points themselves, and then with one choice changed."""
        changed = [params[None]]
        for j, positions in self.offered():
            changed.append(np.repeat(params[None], len(positions) - 1, axis=0))
            turns = np.add.outer(np.arange(1, len(positions)), params[..., j] - positions[0])
            changed[-1][..., j] = positions[0] + turns % len(positions)
        return np.concatenate(changed)

    def holding(self, hold: Array) -> "Region":
        """The part in which each parameter has its value in `hold`, unless that is NaN."""
        bounds = np.tile([-np.inf, np.inf], (len(hold), 1)) if self.bounds is None else self.bounds
        bounds = np.where(np.isnan(hold)[:, None], bounds, hold[:, None])
        return Region(bounds, self.feasible and self.feasible.holding(hold), self.choices)

    def linearised(self, params: Array) -> tuple[Array, Array]:
        """For each point, the rows and the slack that a change d must meet as rows·d ≤ slack."""
        n, size = params.shape
        rows, slack = np.empty((n, 0, size)), np.empty((n, 0))
        if self.bounds is not None:
            rows = np.broadcast_to(np.vstack([-np.eye(size), np.eye(size)]), (n, 2 * size, size))
            slack = np.hstack([params - self.bounds[:, 0], self.bounds[:, 1] - params])
        if feasible := self.feasible:
            values = feasible.decode(params)
            slopes = feasible.weights * np.where(feasible.log, values, 1)[:, None]
            sums = values @ feasible.weights.T
            rows = np.concatenate([rows, -slopes, slopes], axis=1)
            slack = np.hstack([slack, sums - feasible.lower, feasible.upper - sums])
        finite = np.isfinite(slack).all(axis=0)
        return rows[:, finite], slack[:, finite]

    def within(self, box: Array | None) -> "Region":
        """The part between the two rows of `box`, which hold each parameter's low and high."""
        if box is None:
            return self
        box = np.where(self.choices > 0, [[0], [1]] * (self.choices - 1), box)
        inside = box.T if self.bounds is None else np.clip(box.T, *self.bounds.T[..., None])
        return Region(inside, self.feasible, self.choices)

    def _clipped(self, params: Array) -> Array:
        return params if self.bounds is None else np.clip(params, *self.bounds.T)
