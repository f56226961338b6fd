"""The Gaussian process's kernel and its gradients.

A point is [x, u, time], each input over a length of its own. The kernel is a sum of `TERMS`, each
with a variance. The first is a Matérn 5/2 of everything. The others are C-MORE's quadratic in x,
block by block so that the evidence can drop what it does not need, with a slope and a level that
may be any smooth function of the context.
"""

from __future__ import annotations

import numpy as np

from cmore._util.checks import Array

TERMS = ("matern", "slope", "slope by context", "level by context", "round", "axes", "tilt")
_FAR = 40.0  # exponents stop here, short of subnormal numbers, which are slow
_CONTEXT = 4.0  # how much faster than the Matérn the context's own kernel falls off


class Kernel:
    """The kernel between rows `a` and `b`, whose first `n` columns are x."""

    def __init__(self, a: Array, b: Array, n: int, variances: Array) -> None:
        self._a, self._b, self._n, self._variances = a, b, n, variances.astype(a.dtype)
        smooth, slope, by_context, level, *_, tilt = self._variances
        squares = _squared_distances(a, b, 5.0)
        self._falloff = np.sqrt(squares)
        fade = np.exp(-self._falloff)
        self._falloff += 1
        self._falloff *= fade
        fade *= squares
        self._matern = self._falloff + fade / 3
        self._alike = np.exp(-_squared_distances(a[:, n:-1], b[:, n:-1], _CONTEXT / 2, _FAR))
        self._inner = a[:, :n] @ b[:, :n].T
        self._linear = by_context * self._alike + tilt * self._inner + slope
        self.values = self._bowl(a[:, :n] ** 2) @ (b[:, :n] ** 2).T
        self.values += smooth * self._matern + level * self._alike + self._inner * self._linear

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


def _squared_distances(a: Array, b: Array, times: float, most: float = _FAR**2) -> Array:
    left, right = (
        np.ones((len(a), a.shape[1] + 2), a.dtype),
        np.ones((len(b), a.shape[1] + 2), a.dtype),
    )
    left[:, 2:], left[:, 0] = -2 * times * a, times * np.einsum("ij,ij->i", a, a)
    right[:, 2:], right[:, 1] = b, times * np.einsum("ij,ij->i", b, b)
    squares = left @ right.T
    return squares.clip(0, most, out=squares)


def _towards(weights: Array, a: Array, b: Array) -> Array:
    """Σⱼ weightsᵢⱼ (bⱼ − aᵢ)."""
    return weights @ b - weights.sum(axis=1, keepdims=True) * a


def prior_variances(a: Array, n: int, variances: Array) -> Array:
    """The kernel between each row of `a` and itself."""
    smooth, slope, by_context, level, round_, axes, tilt = variances
    size = np.sum(a[:, :n] ** 2, axis=1)
    bowl = (round_ + tilt) * size**2 + axes * np.sum(a[:, :n] ** 4, axis=1)
    return smooth + level + (slope + by_context) * size + bowl
