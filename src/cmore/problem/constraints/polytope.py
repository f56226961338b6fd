"""Euclidean projection of a batch of points onto a box cut by linear constraints."""

from typing import NamedTuple

import numpy as np

TOLERANCE = 1e-12  # by which a sum may miss its limit, as a share of the size of its terms
_NEWTON_TOLERANCE = 1e-15  # the same share, at which Newton's method has converged
_MAX_NEWTON_STEPS = 40  # it takes under 10 unless the set is empty
_DAMPING = 1e-11  # on the Hessian, which is singular when a constraint has no variable left to move
_SLACK_SCALE = 1e4  # a slack variable is this much cheaper to move, which biases a result by 1e-8
_DIVERGED = 1e12  # scales: the dual of an empty set is unbounded


class Polytope(NamedTuple):
    """The points with `lower` <= `weights` @ x <= `upper`. Distances are in units of `scale`."""

    weights: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray

    def broken(self, points: np.ndarray) -> np.ndarray:
        """For each point and each constraint, whether it is broken by more than rounding."""
        sums = points @ self.weights.T
        slack = TOLERANCE * (np.abs(points) + self.scale) @ np.abs(self.weights).T
        return ~((sums >= self.lower - slack) & (sums <= self.upper + slack))

    def project(self, points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The nearest points from `low` to `high`, which may differ from one point to the next.

        Where there is no such point, the result is in the box and `broken`.
        """
        matrix = self.weights * self.scale
        norms = np.linalg.norm(matrix, axis=1)
        norms[norms == 0] = 1.0
        # A slack variable for each constraint, between its limits, leaves only equalities.
        matrix = np.hstack([matrix / norms[:, None], -_SLACK_SCALE * np.eye(len(norms))])
        units = np.concatenate([self.scale, _SLACK_SCALE * norms])

        def extended(variables: np.ndarray, slacks: np.ndarray) -> np.ndarray:
            slacks = np.broadcast_to(slacks, (len(points), len(norms)))
            return np.hstack([np.broadcast_to(variables, points.shape), slacks]) / units

        sums = np.clip(points @ self.weights.T, self.lower, self.upper)
        box = extended(low, self.lower), extended(high, self.upper)
        start, n = extended(points, sums), len(self.scale)
        found = _onto_null_space(start, matrix, *box)
        if (self.lower < self.upper).any():  # from slacks that need hardly move, no bias is left
            found = _onto_null_space(np.hstack([start[:, :n], found[:, n:]]), matrix, *box)
        found = _onto_null_space(found, matrix, *box)  # mends the digits that a far point lost
        return np.clip(found[:, :n] * self.scale, low, high)


def _onto_null_space(
    points: np.ndarray, matrix: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The nearest y in the box with `matrix` @ y = 0.

    It is clip(point + multipliers @ matrix), and the multipliers are found by a semismooth Newton
    method on the dual.
    """
    shifted, rows = points.copy(), np.arange(len(points))
    for _ in range(_MAX_NEWTON_STEPS):
        inside = np.clip(shifted[rows], low[rows], high[rows])
        residual = inside @ matrix.T
        size = 1 + np.abs(inside) @ np.abs(matrix).T
        going = (np.abs(residual) > _NEWTON_TOLERANCE * size).any(axis=1)
        going &= np.abs(shifted[rows] - points[rows]).max(axis=1) < _DIVERGED
        rows, residual, inside = rows[going], residual[going], inside[going]
        if not len(rows):
            break
        free = (inside == shifted[rows]) & (low[rows] < high[rows])
        hessian = (matrix * free[:, None]) @ matrix.T + _DAMPING * np.eye(len(matrix))
        direction = -np.linalg.solve(hessian, residual[..., None])[..., 0] @ matrix
        shifted[rows] += _line_search(shifted[rows], direction, low[rows], high[rows]) * direction
    return np.clip(shifted, low, high)


def _line_search(
    shifted: np.ndarray, direction: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The best step length up to 1: the root of the dual's slope, which is piecewise linear."""

    def slope(length: np.ndarray) -> np.ndarray:
        moved = np.clip(shifted + length[:, None] * direction, low, high)
        return np.sum(moved * direction, axis=1)

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        kinks = np.hstack([(low - shifted) / direction, (high - shifted) / direction])
    ends = np.tile([0.0, 1.0], (len(kinks), 1))
    kinks = np.sort(np.hstack([np.fmin(np.fmax(kinks, 0), 1), ends]), axis=1)
    rows = np.arange(len(kinks))
    left, right = np.zeros(len(kinks), int), np.full(len(kinks), kinks.shape[1] - 1)
    for _ in range(kinks.shape[1].bit_length()):
        middle = (left + right) // 2
        is_short = slope(kinks[rows, middle]) < 0
        left, right = np.where(is_short, middle, left), np.where(is_short, right, middle)
    short, long = kinks[rows, left], kinks[rows, right]
    before, after = slope(short), slope(long)
    share = np.divide(before, before - after, out=np.ones(len(rows)), where=before < after)
    return (short + np.clip(share, 0, 1) * (long - short))[:, None]
