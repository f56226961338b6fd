"""The parameters that a machine can take, as a search sees them. It needs NumPy alone."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cmore._util.checks import Array

if TYPE_CHECKING:
    from cmore.problem.feasible import FeasibleSet


@dataclass(frozen=True)
class Region:
    """A policy's `bounds`, and its steps and linear constraints as `feasible`."""

    bounds: Array | None
    feasible: "FeasibleSet | None"

    def relaxed(self, params: Array) -> Array:
        """The nearest points that meet the bounds and the constraints."""
        params = self._clipped(params)
        return self.feasible.relaxed(params) if self.feasible else params

    def nearest(self, params: Array) -> Array:
        """The nearest points that meet the steps as well."""
        params = self._clipped(params)
        return self.feasible.nearest(params) if self.feasible else params

    def steps(self, params: Array) -> Array:
        """The size of each parameter's step at these points; 0 for none."""
        return self.feasible.step_sizes(params) if self.feasible else np.zeros(params.shape)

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
        inside = box.T if self.bounds is None else np.clip(box.T, *self.bounds.T[..., None])
        return Region(inside, self.feasible)

    def _clipped(self, params: Array) -> Array:
        return params if self.bounds is None else np.clip(params, *self.bounds.T)
