"""Linear algebra that several methods share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lapack, solve_triangular

from cmore._storage import stored
from cmore._util.checks import Array, real_array
from cmore._util.contexts import flatten


def solve_shifted(matrix: Array, shift: float, right: Array) -> Array:
    """Solve (matrix + shift·I) x = right for a matrix that is semidefinite but for rounding."""
    diagonal = np.abs(matrix.diagonal())
    for jitter in (0.0, *np.logspace(-15, 3, 19)):
        shifted = matrix.copy()
        shifted.flat[:: len(matrix) + 1] += shift + jitter * (diagonal + shift)
        try:
            factor = cho_factor(shifted.T, overwrite_a=True, check_finite=False)
        except LinAlgError:
            continue
        return cho_solve(factor, right, check_finite=False)
    raise ValueError("the numbers are too large to fit: scale the parameters and contexts down")


def ridge(x: Array, y: Array, penalty: float) -> Array:
    """The w that minimises ‖xw − y‖² + penalty ‖w‖², solved in the smaller of x's dimensions."""
    if len(x) < x.shape[1]:
        return x.T @ solve_shifted(x @ x.T, penalty, y)
    return solve_shifted(x.T @ x, penalty, x.T @ y)


def leading_spectrum(rows: Array, most: int) -> tuple[Array, Array]:
    """The largest squared singular values of `rows`, and their left singular vectors as rows."""
    if len(rows) > rows.shape[1]:
        left, values, _ = np.linalg.svd(rows, full_matrices=False)
        power = values**2
    else:
        power, left = (a[..., ::-1] for a in np.linalg.eigh(rows @ rows.T))
    kept = min(most, int(np.sum(power > 1e-12 * power.max(initial=0.0))))
    return power[:kept], left.T[:kept]


@stored
@dataclass(frozen=True, eq=False)
class Projection:
    """Principal components: a `centre`, and orthonormal `axes` as rows."""

    centre: Array
    axes: Array

    @staticmethod
    def fit(contexts: ArrayLike, components: int) -> "Projection":
        """The first `components` of a batch of contexts, or as many as it has."""
        rows = flatten(np.atleast_1d(real_array("contexts", contexts)))
        centre = rows.mean(axis=0)
        rows -= centre
        power, left = leading_spectrum(rows, components)
        return Projection(centre, left @ rows / np.sqrt(power)[:, None])

    def __call__(self, rows: Array) -> Array:
        if rows.shape[1] != len(self.centre):
            raise ValueError(
                f"contexts: expected {len(self.centre)} variables, as the principal components "
                f"were trained on, got {rows.shape[1]}"
            )
        return (rows - self.centre) @ self.axes.T


class Span:
    """Coordinates of `rows` in an orthonormal basis of their span, which is never formed."""

    def __init__(self, rows: Array) -> None:
        self.coordinates = rows
        self._basis: tuple[Array, Array] | None = None
        if rows.shape[1] > len(rows):
            gram = rows @ rows.T
            lengths = np.sqrt(gram.diagonal())
            lengths = np.where(lengths > 0, lengths, 1.0)  # so that the rank's cut is relative
            factor, pivots, rank, _ = lapack.dpstrf(gram / np.outer(lengths, lengths), lower=True)
            order = pivots - 1
            factor = np.tril(factor)[:, :rank] * lengths[order, None]
            self.coordinates = factor[np.argsort(order)]
            self._basis = factor[:rank], rows[order[:rank]]

    def lift(self, vectors: Array) -> Array:
        """The vectors that have these coordinates (one per column)."""
        if self._basis is None:
            return vectors
        triangle, rows = self._basis
        if len(triangle):
            vectors = solve_triangular(triangle, vectors, lower=True, trans="T")
        return (vectors.T @ rows).T
