"""The Gaussian process's kernel and its gradients.

A point is [x, u, time], each input divided by its own length scale: x are the parameters, and u the
context. The kernel is a sum of `TERMS`, each with its own variance:

    matern            Matérn 5/2 of all inputs (Rasmussen and Williams 2006, eq. 4.17)
    slope             x·x'
    slope by context  x·x' r(u, u'), where r is a squared exponential
    level by context  r(u, u')
    isotropic         ‖x‖² ‖x'‖²
    diagonal          Σᵢ xᵢ² x'ᵢ²
    full              (x·x')²

All but the first make up C-MORE's quadratic in x, block by block, so that the marginal likelihood
can switch off the blocks that the data do not need.

A kernel that `is_product` is that sum times r(u, u'). Its u marks a choice, such as a machine or a
material: r then says how much of one choice's function carries over to another, from all to none.

A leading axis on every array makes a stack of kernels, which are computed as one.
"""

import numpy as np

from cmore._util.checks import Array

TERMS = ("matern", "slope", "slope by context", "level by context", "isotropic", "diagonal", "full")
_MAX_EXPONENT = 40.0  # keeps exp(−·) clear of subnormal numbers, which are slow
_CONTEXT_PRECISION = 4.0  # r falls off at half the Matérn's length scale


class Kernel:
    """The kernel between rows `a` and `b`, whose first `n` columns are x."""

    def __init__(
        self, a: Array, b: Array, n: int, variances: Array, is_product: bool = False
    ) -> None:
        self._a, self._b, self._n, self._is_product = a, b, n, is_product
        self._variances = _by_term(variances.astype(a.dtype))
        matern, slope, by_context, level, *_, full = self._variances
        squares = _squared_distances(a, b, 5.0)
        self._matern_slope = np.sqrt(squares)
        decay = np.exp(-self._matern_slope)
        self._matern_slope += 1
        self._matern_slope *= decay
        decay *= squares
        self._matern = self._matern_slope + decay / 3
        self._context = np.ones((1, 1), a.dtype)
        if a.shape[-1] > n + 1:
            ours, theirs = a[..., n:-1], b[..., n:-1]
            self._context = np.exp(
                -_squared_distances(ours, theirs, _CONTEXT_PRECISION / 2, _MAX_EXPONENT)
            )
        self._inner = a[..., :n] @ b[..., :n].swapaxes(-1, -2)
        self._linear = by_context * self._context + full * self._inner + slope
        self.values = self._squares_terms(a[..., :n] ** 2) @ (b[..., :n] ** 2).swapaxes(-1, -2)
        self.values += matern * self._matern + level * self._context + self._inner * self._linear
        if is_product:
            self.values *= self._context

    def gradient(self, weights: Array, columns: slice) -> Array:
        """The gradient of Σ weights·values in each row of `a`, for x or for all columns."""
        a, b, n = self._a, self._b, self._n
        matern, _, by_context, level, *_, full = self._variances
        whole = weights * self.values if self._is_product else 0
        weights = weights * self._context if self._is_product else weights
        offsets = _weighted_offsets(weights * self._matern_slope, a[..., columns], b[..., columns])
        total = 5 / 3 * matern * offsets
        total[..., :n] += (weights * (self._linear + full * self._inner)) @ b[..., :n]
        total[..., :n] += 2 * a[..., :n] * (weights @ self._squares_terms(b[..., :n] ** 2))
        if total.shape[-1] > n + 1:
            near = weights * self._context * (level + by_context * self._inner) + whole
            offsets = _weighted_offsets(near, a[..., n:-1], b[..., n:-1])
            total[..., n:-1] += _CONTEXT_PRECISION * offsets
        return total

    def term_sums(self, weights: Array) -> Array:
        """For one kernel, the gradient of Σ weights·values in each term's log variance."""
        weights = weights * self._context if self._is_product else weights
        squares = (self._a[:, : self._n] ** 2).T @ weights @ self._b[:, : self._n] ** 2
        inner = weights * self._inner
        sums = (
            np.vdot(weights, self._matern),
            inner.sum(),
            np.sum(inner * self._context),
            np.sum(weights * self._context),
            squares.sum(),
            squares.trace(),
            np.vdot(inner, self._inner),
        )
        return self._variances.ravel() * sums

    def _squares_terms(self, squares: Array) -> Array:
        """One side of the isotropic and the diagonal term, from the squares of x."""
        *_, isotropic, diagonal, _ = self._variances
        return isotropic * squares.sum(axis=-1, keepdims=True) + diagonal * squares


def prior_variances(a: Array, n: int, variances: Array) -> tuple[Array, Array]:
    """The kernel between each row of `a` and itself, and its gradient in x."""
    matern, slope, by_context, level, isotropic, diagonal, full = _by_term(variances)
    squares = a[..., :n] ** 2
    size = squares.sum(axis=-1, keepdims=True)
    quadratic = (isotropic + full) * size + diagonal * squares
    values = matern + level + np.sum((slope + by_context + quadratic) * squares, -1, keepdims=True)
    return values[..., 0], 2 * a[..., :n] * (slope + by_context + 2 * quadratic)


def _by_term(variances: Array) -> Array:
    """Each term's variance, shaped to multiply a matrix or a stack of them."""
    return variances.T[..., None, None]


def _squared_distances(a: Array, b: Array, factor: float, most: float = _MAX_EXPONENT**2) -> Array:
    """`factor`·‖aᵢ − bⱼ‖², up to `most`, as one matrix product."""
    left = np.ones((*a.shape[:-1], a.shape[-1] + 2), a.dtype)
    right = np.ones((*b.shape[:-1], a.shape[-1] + 2), a.dtype)
    left[..., 2:], left[..., 0] = -2 * factor * a, factor * np.einsum("...j,...j", a, a)
    right[..., 2:], right[..., 1] = b, factor * np.einsum("...j,...j", b, b)
    squares = left @ right.swapaxes(-1, -2)
    return squares.clip(0, most, out=squares)


def _weighted_offsets(weights: Array, a: Array, b: Array) -> Array:
    """Σⱼ weightsᵢⱼ (bⱼ − aᵢ)."""
    return weights @ b - weights.sum(axis=-1, keepdims=True) * a
