"""The Gaussian process's kernel and its gradients.

A point is [x, u, time], each input over a length of its own. The kernel is a sum of `TERMS`, each
with a variance. The first is a Matérn 5/2 of everything. The others are C-MORE's quadratic in x,
block by block so that the evidence can drop what it does not need, with a slope and a level that
may be any smooth function of the context.
"""

from __future__ import annotations

import numpy as np

from cmore._checks import Array

TERMS = ("matern", "slope", "slope by context", "level by context", "round", "axes", "tilt")
_CONTEXT = 4.0  # how much faster than the Matérn the context's own kernel falls off


class Kernel:
    """The kernel between rows `a` and `b`, whose first `n` columns are x."""

    def __init__(self, a: Array, b: Array, n: int, variances: Array) -> None:
        self._a, self._b, self._n, self._variances = a, b, n, variances
        squares = np.clip(_squared_distances(a, b) * 5, 0, 1e4)
        distance = np.sqrt(squares)
        fade = np.exp(-distance)
        self._falloff = (1 + distance) * fade
        self._matern = self._falloff + squares * fade / 3
        self._alike = np.exp(
            np.maximum(_squared_distances(a[:, n:-1], b[:, n:-1]) * (-_CONTEXT / 2), -100)
        )
        self._inner = a[:, :n] @ b[:, :n].T
        _, slope, by_context, level, *_, tilt = variances
        self._linear = slope + by_context * self._alike + tilt * self._inner
        self.values = variances[0] * self._matern + level * self._alike
        self.values += self._inner * self._linear + self._bowl(a[:, :n] ** 2) @ (b[:, :n] ** 2).T

    def pull(self, weights: Array, columns: slice) -> Array:
        """The gradient of Σ weights·values in each row of `a`, for x or for all columns."""
        a, b, n, (smooth, _, by_context, level, *_, tilt) = (
            self._a,
            self._b,
            self._n,
            self._variances,
        )
        pull = 5 / 3 * smooth * _towards(weights * self._falloff, a[:, columns], b[:, columns])
        pull[:, :n] += (weights * (self._linear + tilt * self._inner)) @ b[:, :n]
        pull[:, :n] += 2 * a[:, :n] * (weights @ self._bowl(b[:, :n] ** 2))
        if pull.shape[1] > n:
            near = weights * self._alike * (level + by_context * self._inner)
            pull[:, n:-1] += _CONTEXT * _towards(near, a[:, n:-1], b[:, n:-1])
        return pull

    def shares(self, weights: Array) -> Array:
        """Each term's part of Σ weights·values."""
        squares = (self._a[:, : self._n] ** 2).T @ weights @ self._b[:, : self._n] ** 2
        inner = weights * self._inner
        sums = (
            np.vdot(weights, self._matern),
            inner.sum(),
            np.vdot(inner, self._alike),
            np.vdot(weights, self._alike),
            squares.sum(),
            squares.trace(),
            np.vdot(inner, self._inner),
        )
        return self._variances * sums

    def _bowl(self, squares: Array) -> Array:
        *_, round_, axes, _ = self._variances
        return round_ * squares.sum(axis=1, keepdims=True) + axes * squares


def _squared_distances(a: Array, b: Array) -> Array:
    left = np.column_stack([-2 * a, np.sum(a * a, axis=1), np.ones(len(a))])
    return left @ np.column_stack([b, np.ones(len(b)), np.sum(b * b, axis=1)]).T


def _towards(weights: Array, a: Array, b: Array) -> Array:
    """Σⱼ weightsᵢⱼ (bⱼ − aᵢ)."""
    return weights @ b - weights.sum(axis=1, keepdims=True) * a


def prior_variances(a: Array, n: int, variances: Array) -> Array:
    """The kernel between each row of `a` and itself."""
    smooth, slope, by_context, level, round_, axes, tilt = variances
    size = np.sum(a[:, :n] ** 2, axis=1)
    bowl = (round_ + tilt) * size**2 + axes * np.sum(a[:, :n] ** 4, axis=1)
    return smooth + level + (slope + by_context) * size + bowl
