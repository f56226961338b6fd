"""Between a model and the paper's symmetric matrix H, for x = [θ; c; 1]."""

from collections.abc import Callable

import numpy as np

from cmore._util.checks import Array
from cmore.models.quadratic.model import QuadraticModel


def to_matrix(model: QuadraticModel) -> Array:
    """The dense H."""
    half = np.concatenate([model.r1, model.r2])[:, None] / 2
    quadratic = np.block([[model.A, model.D], [model.D.T, model.B]])
    return np.block([[quadratic, half], [half.T, np.array([[model.r0]])]])


def from_matrix(
    H: Array,
    n_params: int,
    spectrum: tuple[Array, Array],
    lift: Callable[[Array], Array] = lambda columns: columns,
) -> QuadraticModel:
    """The model of H, whose block B has the eigenvalues and eigenvectors in `spectrum`.

    `lift` maps columns from H's context coordinates to the user's, isometrically.
    """
    A, B = slice(0, n_params), slice(n_params, -1)
    values, vectors = spectrum
    kept = np.abs(values) > 1e-13 * np.abs(values).max(initial=0.0)
    lifted = lift(np.column_stack([H[B, A], 2 * H[B, -1], vectors[:, kept]]))
    return QuadraticModel(
        A=(H[A, A] + H[A, A].T) / 2,
        D=lifted[:, A].T,
        r1=2 * H[A, -1],
        r2=lifted[:, n_params],
        r0=H[-1, -1],
        directions=lifted[:, n_params + 1 :],
        eigenvalues=values[kept],
    )


def clip_to_concave(A: Array) -> Array:
    """A without its positive eigenvalues."""
    values, vectors = np.linalg.eigh(A)
    return (vectors * np.minimum(values, 0)) @ vectors.T
